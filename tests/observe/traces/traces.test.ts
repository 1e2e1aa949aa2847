import assert from "node:assert/strict";
import { Pipeline, SyncPipeline } from "@msgpipe/msgpipe";
import { observe, traces } from "@msgpipe/msgpipe/observe";
import * as s from "@msgpipe/msgpipe/steps";
import { failureOf, gate, message } from "../../support/basics.ts";

Deno.test("the table shows what each step changed, and where the message failed", async () => {
  const last = traces();
  assert.equal(last.table(), "no message yet");
  const pipeline = new Pipeline(
    s.json<number>(),
    s.route({ "a.*": new Pipeline(s.map((n: number) => n * 2), s.setHeader("By", "me")) }),
    s.setSubject("b"),
    s.guard(() => false),
  );
  await failureOf(observe(pipeline, last).transform(message("21", { subject: "a.1" })));
  for (const step of [last.recent[0], ...last.recent[0].steps]) step.durationMs = 1;
  assert.equal(
    last.table(),
    `#1 a.1: rejected at guard in 1.000 ms
step              outcome      ms  change
(in)                               21
json              ok        1.000
route             ok        1.000  42  +By: me
  [a.*] Pipeline  ok        1.000  42  +By: me
    map           ok        1.000  42
    setHeader     ok        1.000  +By: me
setSubject        ok        1.000  subject b
guard             rejected  1.000  403 forbidden`,
  );
});

Deno.test("only the last messages are kept, oldest first", () => {
  const last = traces({ keep: 3 });
  const pipeline = observe(new SyncPipeline(s.json()), last);
  for (let n = 1; n <= 7; n++) {
    pipeline.transform(message(`${n}`));
    const expected = [n - 2, n - 1, n].filter((id) => id > 0).map((id) => [id, `${id}`]);
    assert.deepEqual(last.recent.map(({ id, before }) => [id, before.payload]), expected);
  }
});

Deno.test("a message that hangs shows the step that it hangs in", async () => {
  const last = traces();
  const { open, opened } = gate();
  const result = observe(new Pipeline(s.json(), s.tap(() => opened)), last).transform(message("1"));
  assert.match(last.table(), /^#1 test: running\n.*tap +running$/s);
  open();
  await result;
  assert.equal(last.recent[0].outcome, "ok");
});

Deno.test("steps and payloads past their bounds are left out", async () => {
  const last = traces({ maxSteps: 4, maxPayloadLength: 5 });
  const parts = s.each<number[], number>(s.items(), new Pipeline(s.tap(() => {})));
  await observe(new Pipeline(s.json<number[]>(), parts), last).transform(message("[1,2,3,4]"));
  const [{ steps, omitted, before }] = last.recent;
  assert.deepEqual([steps.length, omitted, before.payload], [4, 6, "[1,2,…"]);
  assert.match(last.table(), /and 6 more/);
  assert.throws(() => traces({ keep: 0 }), /keep must be a whole number/);
});

Deno.test("bytes, long text and values with no JSON are described, and nothing is encoded", async () => {
  const last = traces({ maxPayloadLength: 30 });
  const cyclic: Record<string, unknown> = {};
  cyclic.self = cyclic;
  const codec = { decode: () => 1, encode: () => assert.fail("nobody asked for the bytes") };
  const pipeline = new Pipeline(s.decode(codec), s.map(() => 7n), s.map(() => cyclic));
  await observe(pipeline, last).transform(message(Uint8Array.of(0xff, 1)));
  await observe(new Pipeline(), last).transform(message("注".repeat(99)));
  const [{ before, steps }, long] = last.recent;
  assert.deepEqual([before.payload, steps[1].after!.payload], ["(2 bytes) ff 01", `"7n"`]);
  assert.match(steps[2].after!.payload, /^\(a value with no JSON/);
  assert.equal(long.before.payload, `${"注".repeat(30)}…`);
});

Deno.test("a payload cannot break a table's rows or drive the terminal", async () => {
  const last = traces();
  await observe(new Pipeline(), last).transform(message("a\nb\x1b[2J"));
  assert.match(last.table().split("\n")[2], /a\\nb\\u001b\[2J$/);
});
