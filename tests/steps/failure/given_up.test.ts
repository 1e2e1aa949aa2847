import assert from "node:assert/strict";
import { Pipeline } from "@msgpipe/msgpipe";
import { run } from "@msgpipe/msgpipe/run";
import * as s from "@msgpipe/msgpipe/steps";
import { failureOf, gate, message, turn, until } from "../../support/basics.ts";

Deno.test("calls of scan never overlap under a timeout, and a late result is ignored", async () => {
  const slow = gate();
  const calls: number[] = [];
  const sum = s.scan(async (total: number, n: number) => {
    calls.push(n);
    if (n === 1) await slow.opened;
    return total + n;
  }, 0);
  const first = new Pipeline(s.json<number>(), s.timeout(sum, 5)).transform(message("1"));
  assert.equal((await failureOf(first)).name, "TimeoutError");
  const second = new Pipeline(s.json<number>(), sum).transform(message("2"));
  await turn();
  assert.deepEqual(calls, [1]);
  slow.open();
  assert.equal((await second).value, 2);
});

Deno.test("a key stays taken while a scan that timed out still runs", async () => {
  const slow = gate();
  const started: unknown[] = [];
  const pipeline = new Pipeline(
    s.tap((n) => started.push(n)),
    s.timeout(s.scan((_: number, n) => n === 1 ? slow.opened.then(() => 1) : 2, 0), 5),
  );
  const runner = run([{ value: 1 }, { value: 2 }], pipeline, {
    concurrency: 2,
    key: () => "k",
    onError() {},
  });
  await until(() => runner.stats.failed);
  await turn();
  assert.deepEqual(started, [1]);
  slow.open();
  await runner.done;
  assert.equal(runner.stats.ok, 1);
});

Deno.test("recover does not call its handler for a message that was given up", async () => {
  let handled = false;
  const failsOnAbort = s.tap((_, { signal }) => new Promise((_, fail) => signal.onabort = fail));
  const step = s.timeout(s.recover(failsOnAbort, (_, msg) => (handled = true, msg)), 5);
  assert.equal((await failureOf(new Pipeline(step).transform(message()))).name, "TimeoutError");
  await turn();
  assert.equal(handled, false);
});
