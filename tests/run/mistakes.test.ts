import assert from "node:assert/strict";
import { Pipeline } from "@msgpipe/msgpipe";
import { persist } from "@msgpipe/msgpipe/jetstream";
import { run, serve } from "@msgpipe/msgpipe/run";
import * as s from "@msgpipe/msgpipe/steps";
import { testStoredMsg } from "@msgpipe/msgpipe/testing";
import { bundleForBrowser } from "../../scripts/browser_bundle.ts";
import { captureWarnings, never, turn, until } from "../support/basics.ts";
import { setUp } from "../support/nats.ts";

Deno.test("a :name in a served subject, and a route that can never match, get a warning", async () => {
  await using t = await setUp();
  using warnings = captureWarnings();
  const pass = new Pipeline();
  await using _ = serve(t.nc, pass, { subject: ["m.:id", "fine.a:b"] });
  s.route({ "a.*": pass, "a.b": pass, "a.>": pass, "a.:x.c": pass, "*.b": pass, ">": pass });
  assert.equal(warnings.seen.length, 3);
  assert.match(warnings.seen[0], /"m.:id" matches only itself.*subscribe to "m.\*"/);
  assert.match(warnings.seen[1], /"a.b" can never match, because "a.\*".*narrower pattern first/);
  assert.match(warnings.seen[2], /"a.:x.c" can never match, because "a.>"/);
});

Deno.test("a connection that lacks a method is refused by that method's name", () => {
  assert.throws(() => persist({ publish() {} } as never, "a"), /but it has no subscribe\(\)$/);
  assert.throws(() => persist(Promise.resolve() as never, "a"), /a promise, so await it/);
});

Deno.test("a forced stop waits for a nak that takes its time", async () => {
  let nakked = false;
  const item = { value: 1, nak: () => turn().then(() => nakked = true) };
  const runner = run([item], s.tap(never), { onError() {} });
  await until(() => runner.stats.inFlight);
  await runner.stop({ timeoutMs: 0 });
  assert.equal(nakked, true);
});

Deno.test("steps of a second copy of msgpipe see the value, and persist names the two copies", async () => {
  const code = await bundleForBrowser(new URL("second_copy.ts", import.meta.url));
  const other: typeof s = await import(`data:text/javascript,${encodeURIComponent(code)}`);
  const seen: number[] = [];
  const pipeline = new Pipeline(
    s.json<number>(),
    other.filter((n) => n > 1),
    other.map((n) => n * 2),
    s.tap((n) => seen.push(n)),
  );
  const runner = run([{ data: "1" }, { data: "2" }], pipeline);
  await runner.done;
  assert.deepEqual([seen, runner.stats.dropped], [[4], 1]);

  await using t = await setUp();
  const saving = new Pipeline(other.retry(persist(t.nc, "out.a"), { attempts: 1 }));
  await assert.rejects(saving.transform(testStoredMsg()), /second copy of msgpipe/);
});
