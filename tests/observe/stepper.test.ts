import assert from "node:assert/strict";
import { Pipeline, SyncPipeline } from "@msgpipe/msgpipe";
import { metrics, observe, stepper } from "@msgpipe/msgpipe/observe";
import { run } from "@msgpipe/msgpipe/run";
import * as s from "@msgpipe/msgpipe/steps";
import { failureOf, message, turn } from "../support/basics.ts";

const doubling = new Pipeline(s.json<number>(), new Pipeline(s.retry(s.map((n: number) => n * 2))));

Deno.test("a message is held before each step, and moves one step at a time", async () => {
  const debug = stepper();
  const result = observe(doubling, debug).transform(message("21"));
  for (const expected of [["json", undefined], ["retry", 21], ["map", 21]]) {
    const { name, msg } = await debug.next();
    await turn();
    assert.deepEqual([name, msg.value], expected);
    assert.equal(debug.step(), true);
  }
  assert.deepEqual([(await result).value, debug.step()], [42, false]);
});

Deno.test("it stops only at the named step, releases in order, and can pause again", async () => {
  const debug = stepper({ before: "2.1.1" });
  const m = metrics();
  const pipeline = observe(doubling, m, debug);
  const results = ["1", "2", "3"].map((data) => pipeline.transform(message(data)));
  assert.deepEqual(debug.held.map(({ msg }) => msg.value), [1, 2, 3]);
  assert.equal(m.snapshot().steps.at(-1)!.inFlight, 0, "a hold is not part of its step's time");
  debug.step();
  assert.deepEqual([(await results[0]).value, debug.held.length], [2, 2]);
  debug.resume();
  await Promise.all([...results, pipeline.transform(message("4"))]);
  debug.pause();
  pipeline.transform(message("5"));
  assert.deepEqual([debug.paused, debug.held.length], [true, 1]);
  debug.resume();
});

Deno.test("a held message that its runner gives up is let go, and its step never runs", async () => {
  const debug = stepper();
  let ran = false;
  const pipeline = observe(new Pipeline(s.tap(() => ran = true)), debug);
  const runner = run([{ data: "1" }], pipeline, { onError() {} });
  await debug.next();
  await runner.stop({ timeoutMs: 0 });
  assert.deepEqual(debug.held, []);
  debug.resume();
  await turn();
  assert.equal(ran, false);
});

Deno.test("a message past maxHeld fails", async () => {
  const debug = stepper({ before: "json", maxHeld: 1 });
  const pipeline = observe(doubling, debug);
  const first = pipeline.transform(message("1"));
  assert.match((await failureOf(pipeline.transform(message("2")))).message, /held already/);
  debug.resume();
  assert.equal((await first).value, 2);
});

Deno.test("a nested SyncPipeline is one stop, and a stop that cannot work is refused", async () => {
  const sync = new SyncPipeline(s.json());
  const debug = stepper();
  const result = observe(new Pipeline(sync), debug).transform(message("1"));
  debug.step();
  assert.equal((await result).value, 1);
  assert.throws(() => observe(sync, stepper()), /a SyncPipeline cannot wait/);
  assert.throws(() => observe(new Pipeline(sync), stepper({ before: "json" })), /not "json"/);
  assert.throws(() => observe(doubling, stepper({ before: ["map", "mpa"] })), /not "mpa"/);
  assert.throws(() => stepper({ before: [] }), /before must be a step's name or path/);
});
