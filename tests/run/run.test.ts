import assert from "node:assert/strict";
import * as fc from "fast-check";
import { failedStep, Pipeline, Rejected } from "@msgpipe/msgpipe";
import { run } from "@msgpipe/msgpipe/run";
import {
  batch,
  each,
  filter,
  guard,
  json,
  lines,
  publish,
  retry,
  route,
  tap,
  timeout,
} from "@msgpipe/msgpipe/steps";
import { bytes, gate, never, turn, until } from "../support/basics.ts";
import { setUp } from "../support/nats.ts";
import { trackTimers } from "../support/timers.ts";

const quiet = { onError() {} };
const values = (count: number) => Array.from({ length: count }, (_, value) => ({ value }));

Deno.test("run takes an iterable, an async iterable or a stream, of data or values", async () => {
  const all = [{ data: "1" }, { data: bytes("2") }, { value: 3 }];
  async function* later() {
    yield* all;
  }
  for (const source of [all, later(), ReadableStream.from(all)]) {
    const seen: unknown[] = [];
    const runner = run<unknown>(source, new Pipeline(json(), tap((n) => seen.push(n))));
    await runner.done;
    assert.deepEqual([seen, runner.stats.ok, runner.stats.state], [[1, 2, 3], 3, "stopped"]);
  }
});

Deno.test("each item is acked or nakked once, and no throw ends the loop", async () => {
  const log: string[] = [];
  const item = (value: string) => ({
    value,
    ack: () => value === "ack" ? Promise.reject(new Error("ack")) : log.push(`+${value}`),
    nak: () => log.push(`-${value}`),
  });
  const errors: unknown[] = [];
  const logged = console.error;
  console.error = () => {};
  const runner = run(
    [..."ok drop step key ack last".split(" ").map(item), null as never],
    new Pipeline(filter((v) => v !== "drop"), guard((v) => v !== "step")),
    {
      key(msg) {
        if (msg.value === "key") throw new Error("key");
        return undefined;
      },
      onError(error) {
        errors.push(error);
        throw new Error("onError");
      },
    },
  );
  await runner.done.finally(() => console.error = logged);
  assert.deepEqual(log, ["+ok", "+drop", "-step", "-key", "-ack", "+last"]);
  assert.deepEqual(errors.map(failedStep), ["guard", "key", undefined, undefined]);
  assert.deepEqual(runner.stats, {
    state: "stopped",
    received: 7,
    ok: 2,
    dropped: 1,
    failed: 4,
    retried: 3,
    dead: 0,
    shed: 0,
    inFlight: 0,
    pending: 0,
  });
});

Deno.test("concurrency is bounded and order holds within a key, whatever finishes first", async () => {
  const jobs = fc.array(
    fc.record({
      key: fc.option(fc.nat(3), { nil: undefined }),
      ticks: fc.nat(12),
      fails: fc.boolean(),
    }),
    { size: "medium" },
  );
  await fc.assert(
    fc.asyncProperty(jobs, fc.integer({ min: 1, max: 5 }), async (jobs, concurrency) => {
      const running = new Set<number>();
      const started: number[] = [];
      const faults: string[] = [];
      await run(
        values(jobs.length),
        tap(async (i) => {
          const twins = (j: number) => jobs[i].key !== undefined && jobs[j].key === jobs[i].key;
          if (running.size >= concurrency) faults.push(`${i} is one too many`);
          if (
            [...running].some(twins) || started.some((j) => j > i && twins(j))
          ) faults.push(`${i} is out of turn`);
          started.push(i);
          running.add(i);
          for (let tick = 0; tick < jobs[i].ticks; tick++) {
            await null;
          }
          running.delete(i);
          if (jobs[i].fails) throw new Error();
        }),
        { concurrency, key: (msg) => jobs[msg.value].key, ...quiet },
      ).done;
      assert.deepEqual([faults, started.length], [[], jobs.length]);
    }),
    { seed: 4, numRuns: 200 },
  );
});

Deno.test("the source is read only as fast as the pipeline goes, and is closed on stop", async () => {
  let [pulled, closed] = [0, false];
  function* endless() {
    try {
      while (true) yield { value: pulled++ };
    } finally {
      closed = true;
    }
  }
  const slow = gate();
  const runner = run(endless(), tap(() => slow.opened), { concurrency: 3 });
  await turn();
  assert.equal(pulled, 3);
  runner.pause();
  slow.open();
  await turn();
  assert.deepEqual([pulled, runner.stats.ok, runner.stats.state], [3, 3, "paused"]);
  runner.resume();
  await until(() => pulled > 1000);
  await runner.stop();
  assert.deepEqual([runner.stats.ok, closed], [pulled, true]);
});

Deno.test("stop aborts what outlasts its timeout, and does not wait for an idle source", async () => {
  using timers = trackTimers();
  const log: string[] = [];
  let signal!: AbortSignal;
  async function* source() {
    for (const value of ["running", "waiting"]) yield { value, nak: () => log.push(value) };
    await never();
  }
  const runner = run(source(), tap((_, m) => (signal = m.signal, never())), {
    concurrency: 2,
    key: () => 1,
    ...quiet,
  });
  await until(() => runner.stats.received === 2);
  await runner.stop({ timeoutMs: 5 });
  await runner.done;
  assert.deepEqual([log, signal.aborted, runner.stats.failed, timers.live.size], [
    ["running", "waiting"],
    true,
    2,
    0,
  ]);
});

Deno.test("a failing source rejects done, after what was read is finished", async () => {
  function* source() {
    yield { value: 1 };
    throw new Error("disk");
  }
  const runner = run(source(), tap(turn), { concurrency: 2, ...quiet });
  await assert.rejects(runner.done, /disk/);
  assert.deepEqual([runner.stats.ok, runner.stats.state], [1, "failed"]);
});

Deno.test("a key is not freed while timed-out work on it still runs", async () => {
  const abandoned = gate();
  const started: number[] = [];
  const runner = run(
    values(3),
    timeout(tap((n: number) => started.push(n) === 1 && abandoned.opened), 5),
    { concurrency: 2, key: (m) => m.value >> 1, ...quiet },
  );
  await until(() => runner.stats.failed === 1 && runner.stats.ok === 1);
  assert.deepEqual(started, [0, 2]);
  abandoned.open();
  await runner.done;
  assert.deepEqual(started, [0, 2, 1]);
});

Deno.test("a batch that could never fill is refused at the start, however deep it lies", async () => {
  const ten = batch(() => {}, { size: 10 });
  assert.throws(
    () => run([], new Pipeline(retry(route({ ">": ten }))), { concurrency: 9 }),
    /concurrency must be 10 or more/,
  );
  assert.throws(() => run([], each(lines(), ten, { concurrency: 5 })), /2 or more/);
  await run([], each(lines(), ten, { concurrency: 5 }), { concurrency: 2 }).done;
  assert.throws(() => run("text" as never, new Pipeline()), /source must be/);
});

Deno.test("an item with reject hears of a rejection there, and of other failures by nak", async () => {
  const log: unknown[] = [];
  const item = (value: Error) => ({
    value,
    nak: () => log.push("nak"),
    reject: (error: Rejected) => log.push(error.code),
  });
  await run(
    [item(new Rejected(422, "")), item(new Error())],
    tap((error) => Promise.reject(error)),
    quiet,
  ).done;
  assert.deepEqual(log, [422, "nak"]);
});

Deno.test("stop ends a subscription that is waiting for its next message", async () => {
  await using t = await setUp();
  const sub = t.nc.subscribe("a");
  const runner = run(sub, new Pipeline());
  await t.nc.flush();
  await runner.stop();
  assert.equal(sub.isClosed(), true);
});

Deno.test("an item is published to its own subject, and a value of bytes is the payload", async () => {
  await using t = await setUp();
  const seen = t.collect("a");
  await run([{ subject: "a", value: bytes("1") }], new Pipeline(json(), publish(t.nc))).done;
  await t.nc.flush();
  assert.deepEqual(seen.map((msg) => msg.string()), ["1"]);
});
