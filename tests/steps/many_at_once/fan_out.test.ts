import assert from "node:assert/strict";
import * as msgpack from "@msgpack/msgpack";
import { failedStep, type MutableMsg, Pipeline, Rejected } from "@msgpipe/msgpipe";
import {
  batch,
  broadcast,
  decode,
  each,
  filter,
  gather,
  guard,
  items,
  json,
  map,
  rateLimit,
  tap,
  text,
} from "@msgpipe/msgpipe/steps";
import { failureOf, gate, message, never, turn, until } from "../../support/basics.ts";

const numbers = (count: number) => Array.from({ length: count }, (_, i) => i + 1);

Deno.test("gather starts each task as early as its needs allow", async () => {
  const slow = gate();
  const started: string[] = [];
  const result = gather({
    last: { needs: ["slow", "next"], run: (_v, _m, needed) => (started.push("last"), needed) },
    slow: () => slow.opened.then(() => 1),
    quick: () => 2,
    next: {
      needs: ["quick"],
      run: (_v, _m, { quick }: { quick: number }) => started.push("next") + quick,
    },
  })(message());
  await turn();
  assert.deepEqual(started, ["next"]);
  slow.open();
  assert.deepEqual((await result).value, {
    last: { slow: 1, next: 3 },
    slow: 1,
    quick: 2,
    next: 3,
  });
});

Deno.test("a failed task is named, aborts the others, and starts none that needs it", async () => {
  let signal!: AbortSignal;
  let ran = false;
  const error = await failureOf(new Pipeline(gather({
    hung: (_, m) => (signal = m.signal, never()),
    broken: () => Promise.reject(new Rejected(404, "x")),
    after: { needs: ["broken"], run: () => ran = true },
  })).transform(message()));
  assert.deepEqual([error.code, failedStep(error), signal.aborted, ran], [
    404,
    "broken",
    true,
    false,
  ]);
});

Deno.test("each takes parts from the splitter only as places come free", async () => {
  let [made, done, ahead] = [0, 0, 0];
  function* parts() {
    while (made < 20) {
      ahead = Math.max(ahead, ++made - done);
      yield made;
    }
  }
  const out = await each(parts, tap(() => turn().then(() => done++)), { concurrency: 3 })(
    message("whole"),
  );
  assert.deepEqual([done, ahead, out.string()], [20, 3, "whole"]);
});

Deno.test("a failed part fails the message with its place, unless onError takes it", async () => {
  const seen: unknown[] = [];
  const step = new Pipeline(
    filter((n) => n !== 1),
    guard((n) => n !== 3),
    tap((n) => seen.push(n)),
  );
  const error = await failureOf(
    new Pipeline(json<unknown[]>(), each(items(), step)).transform(message("[1,2,3,4]")),
  );
  assert.deepEqual([error.code, error.part, error.message, failedStep(error), seen], [
    403,
    3,
    "part 3: forbidden",
    "guard",
    [2],
  ]);
  const onError = (error: { part: number }, part: MutableMsg) =>
    seen.push(`${error.part}=${part.string()}`);
  await new Pipeline(json<unknown[]>(), each(items(), step, { onError })).transform(
    message("[3,4]"),
  );
  assert.deepEqual(seen, [2, "1=3", 4]);
  await assert.rejects(new Pipeline(json<[]>(), each(items(), step)).transform(message("{}")), {
    code: 400,
    message: /must be an array/,
  });
});

Deno.test("broadcast waits for every branch, and a transient failure outranks a rejection", async () => {
  const seen: string[] = [];
  const slow = tap((_, m) => turn().then(() => seen.push(m.string())));
  assert.equal(
    (await broadcast(map(() => 1), filter(() => false), slow)(message("a"))).string(),
    "a",
  );
  await assert.rejects(
    broadcast(guard(() => false), tap(() => Promise.reject(new Error("down"))), slow)(message("b")),
    /down/,
  );
  assert.deepEqual(seen, ["a", "b"]);
});

Deno.test("batch resolves a message only when its batch is written, by size or by time", async () => {
  const written = gate();
  const groups: unknown[] = [];
  let resolved = 0;
  const pipeline = new Pipeline(
    json(),
    batch((msgs) => (groups.push(msgs.map((m) => m.value)), written.opened), { size: 2, ms: 5 }),
  );
  const all = numbers(5).map((n) => pipeline.transform(message(`${n}`)).then(() => resolved++));
  await until(() => groups.length === 3);
  assert.deepEqual([groups, resolved], [[[1, 2], [3, 4], [5]], 0]);
  written.open();
  await Promise.all(all);
});

Deno.test("a failed batch fails all, and a rejected one only its bad row", async () => {
  for (
    const [error, expected] of [[new Error(), [false, false, false]], [new Rejected(400, ""), [
      true,
      false,
      true,
    ]]]
  ) {
    const step = batch((msgs) => {
      if (msgs.some((m) => m.string() === "2")) throw error;
    }, { size: 3 });
    assert.deepEqual(
      await Promise.all(numbers(3).map((n) => step(message(`${n}`)).then(() => true, () => false))),
      expected,
    );
  }
});

Deno.test("rateLimit lets its limit pass at once, keeps order, and bounds its queue", async () => {
  const passed: number[] = [];
  const step = rateLimit({ limit: 3, perMs: 10, maxPending: 7 });
  // The clock stands still while they arrive, so that a busy machine frees no permit.
  const [real, now] = [performance.now, performance.now()];
  performance.now = () => now;
  const all = numbers(10).map((n) => step(message()).then(() => passed.push(n)));
  const extra = step(message());
  performance.now = real;
  await assert.rejects(extra, /7 messages are waiting/);
  assert.deepEqual(passed, [1, 2, 3]);
  await Promise.all(all);
  assert.deepEqual(passed, numbers(10));
});

Deno.test("parts are encoded as their whole message is", async () => {
  const seen: unknown[] = [];
  const collect = (read: (data: Uint8Array) => unknown) =>
    tap((_, msg) => seen.push(read(msg.data)));
  await new Pipeline(decode(msgpack), each((all) => all as unknown[], collect(msgpack.decode)))
    .transform(message(msgpack.encode([{ a: 1 }])));
  await new Pipeline(text(), each((all) => all.split(","), collect((data) => data.length)))
    .transform(message("a,bc"));
  assert.deepEqual(seen, [{ a: 1 }, 1, 2]);
});

Deno.test("a payload that lacks its list of parts is rejected", async () => {
  const pipeline = new Pipeline(json<{ lines: [] }>(), each((order) => order.lines, tap(() => {})));
  for (const data of ["{}", `{"lines":"abc"}`, `{"lines":{}}`]) {
    await assert.rejects(pipeline.transform(message(data)), {
      code: 400,
      message: /must be a list/,
    });
  }
});
