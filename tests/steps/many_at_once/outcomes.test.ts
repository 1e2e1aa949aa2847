import assert from "node:assert/strict";
import { Dropped, Pipeline, Rejected } from "@msgpipe/msgpipe";
import { run } from "@msgpipe/msgpipe/run";
import * as s from "@msgpipe/msgpipe/steps";
import { testMsg } from "@msgpipe/msgpipe/testing";
import { failureOf, gate, message, turn, until } from "../../support/basics.ts";

const drop = (): never => {
  throw new Dropped();
};

Deno.test("Dropped from the onError of each ends that part alone", async () => {
  const stored: number[] = [];
  const part = new Pipeline(s.guard((n: number) => n > 0), s.tap((n) => stored.push(n)));
  await s.each(() => [1, 0, 2, 3], part, { onError: drop })(message());
  assert.deepEqual(stored, [1, 2, 3]);
});

Deno.test("each waits for onError, and fails if that does", async () => {
  const onError = () => turn().then(() => Promise.reject(new Error("handler")));
  await assert.rejects(s.each(() => [1], s.guard(() => false), { onError })(message()), /handler/);
});

Deno.test("of the errors in each, a transient one outranks a rejection, and that a drop", async () => {
  const [rejected, transient] = [new Rejected(400, "bad"), new Error("down")];
  const failing = s.tap(async (error: Error) => {
    if (error === transient) await turn();
    throw error;
  });
  const both = s.each(() => [rejected, transient], failing, { concurrency: 2 });
  assert.equal((await failureOf(both(message()))).cause, transient);

  function* thenDrop() {
    yield transient;
    drop();
  }
  const late = s.tap(() => turn().then(() => Promise.reject(rejected)));
  assert.equal((await failureOf(s.each(thenDrop, late, { concurrency: 2 })(message()))).code, 400);
});

Deno.test("a part cannot answer the request", async () => {
  const msg = testMsg();
  await new Pipeline(s.each(() => [1], s.tap((_, part) => part.respond("part")))).transform(msg);
  assert.deepEqual(msg.replies, []);
});

Deno.test("a dropped task of gather cuts no other short, and hides no failure", async () => {
  let aborted: boolean | undefined;
  const slow = s.gather({
    drop,
    slow: (_, msg) => turn().then(() => aborted = msg.signal.aborted),
  });
  await assert.rejects(slow(message()), Dropped);
  assert.equal(aborted, false);
  const failing = s.gather({ drop, late: () => turn().then(() => assert.fail("down")) });
  await assert.rejects(failing(message()), /down/);
});

Deno.test("Dropped from a batch's flush drops only the message that causes it", async () => {
  const written: unknown[] = [];
  const write = s.batch<number>((msgs) => {
    const values = msgs.map((msg) => msg.value);
    if (values.includes(0)) drop();
    written.push(...values);
  }, { size: 3 });
  const runner = run([1, 0, 2].map((value) => ({ value })), write, { concurrency: 3 });
  await runner.done;
  assert.deepEqual([written, runner.stats.dropped], [[1, 2], 1]);
});

Deno.test("with a concurrency of its size, batches are written in order", async () => {
  const written: unknown[] = [];
  const [began, slow] = [gate(), gate()];
  const write = s.batch<number>(async (msgs) => {
    began.open();
    if (msgs[0].value === 1) await slow.opened;
    written.push(...msgs.map((msg) => msg.value));
  }, { size: 3, ms: 0 });
  async function* items() {
    yield { value: 1 };
    await began.opened;
    yield* [{ value: 2 }, { value: 3 }];
  }
  const runner = run(items(), write, { concurrency: 3 });
  await until(() => runner.stats.inFlight === 3);
  await turn();
  await turn();
  slow.open();
  await runner.done;
  assert.deepEqual(written, [1, 2, 3]);
});

Deno.test("a batch is written as soon as its runner stops, or its source ends", async () => {
  for (const ending of ["stop", "end"]) {
    const written: number[] = [];
    const write = s.batch((msgs) => written.push(msgs.length), { size: 100, ms: 3_600_000 });
    const source = new ReadableStream({
      start(out) {
        for (const value of [1, 2, 3]) out.enqueue({ value });
        if (ending === "end") out.close();
      },
    });
    const runner = run(source, write, { concurrency: 100 });
    await until(() => runner.stats.received === 3);
    await (ending === "stop" ? runner.stop() : runner.done);
    assert.deepEqual([written, runner.stats.ok], [[3], 3]);
  }
});
