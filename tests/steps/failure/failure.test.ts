import assert from "node:assert/strict";
import * as cockatiel from "cockatiel";
import {
  Dropped,
  failedStep,
  type Msg,
  type MutableMsg,
  Pipeline,
  Rejected,
  SyncPipeline,
} from "@msgpipe/msgpipe";
import {
  batch,
  filter,
  guard,
  map,
  policy,
  rateLimit,
  recover,
  retry,
  tap,
  timeout,
} from "@msgpipe/msgpipe/steps";
import { bytes, failureOf, gate, message, never, turn } from "../../support/basics.ts";
import { trackTimers } from "../../support/timers.ts";

const fail = (error: unknown) => tap(() => Promise.reject(error));

Deno.test("each attempt of retry starts from the same message", async () => {
  const seen: unknown[] = [];
  const waits: number[] = [];
  const out = await retry((m) => {
    seen.push([m.string(), m.headers!.get("a"), m.context.n]);
    m.data = bytes("edited");
    m.headers!.set("a", "2");
    m.context.n = 1;
    if (seen.length < 3) throw new Error("again");
    return m;
  }, { backoff: (attempt) => waits.push(attempt) })(message("x", { headers: { a: "1" } }));
  assert.deepEqual([seen, waits, out.string()], [
    Array(3).fill(["x", "1", undefined]),
    [1, 2],
    "edited",
  ]);
});

Deno.test("retry ends with the last error, and passes Rejected and Dropped at once", async () => {
  for (
    const [error, expected] of [[new Error("x"), 4], [new Rejected(400, "x"), 1], [
      new Dropped(),
      1,
    ]]
  ) {
    let calls = 0;
    const pipeline = new Pipeline(retry(function flaky(): Msg {
      calls++;
      throw error;
    }, { attempts: 4, backoff: [0, 1] }));
    assert.equal(await failureOf(pipeline.transform(message())), error);
    assert.deepEqual([calls, failedStep(error)], [expected, "flaky"]);
  }
});

Deno.test("timeout aborts the signal, and the steps still to come never run", async () => {
  const slow = gate();
  const signals: AbortSignal[] = [];
  let later = false;
  const input = message();
  const inner = new Pipeline(
    tap((_, m) => (signals.push(m.signal), slow.opened)),
    tap(() => later = true),
  );
  const error = await failureOf(new Pipeline(timeout(timeout(inner, 60_000), 5)).transform(input));
  assert.deepEqual([error.name, failedStep(error), signals[0].reason, input.signal.aborted], [
    "TimeoutError",
    "timeout",
    error,
    false,
  ]);
  slow.open();
  await turn();
  assert.equal(later, false);
});

Deno.test("no timer outlives its message, whatever was waiting when it timed out", async () => {
  using timers = trackTimers();
  const limited = rateLimit({ limit: 1, perMs: 60_000 });
  await limited(message());
  const waits = [
    retry(fail(new Error()), { backoff: 60_000 }),
    timeout(tap(never), 60_000),
    limited,
    batch(never, { size: 2, ms: 60_000 }),
  ];
  for (const step of waits) {
    const result = failureOf(new Pipeline(timeout(step, 20)).transform(message()));
    for (let tick = 0; tick < 10; tick++) await null;
    assert.ok(timers.live.size > 0);
    assert.equal((await result).name, "TimeoutError");
    await turn();
    assert.equal(timers.live.size, 0, step.name);
  }
  await timeout(tap(() => Promise.resolve()), 60_000)(message());
  await assert.rejects(timeout(fail(new Error("x")), 60_000)(message()), /x/);
  assert.equal(timers.live.size, 0);
});

Deno.test("a timed-out attempt does not abort the next, or the steps after", async () => {
  let calls = 0;
  const out = await new Pipeline(
    retry(timeout(tap(() => ++calls === 1 ? never() : undefined), 5), { backoff: 0 }),
    map((_, m) => m.signal.aborted),
  ).transform(message());
  assert.deepEqual([calls, out.value], [2, false]);
});

Deno.test("recover gets the message as it was, stays sync, and lets Dropped pass", async () => {
  const handler = (
    error: unknown,
    m: MutableMsg,
  ) => (m.value = [m.string(), (error as Rejected).code], m);
  const inner = new SyncPipeline(map(() => "edited"), guard(() => false));
  assert.deepEqual(new SyncPipeline(recover(inner, handler))(message("x")).value, ["x", 403]);
  assert.deepEqual((await recover(fail(new Rejected(409, "")), handler)(message("y"))).value, [
    "y",
    409,
  ]);
  assert.throws(() => recover(filter(() => false), handler)(message()), Dropped);
});

Deno.test("only transient failures trip a circuit breaker", async () => {
  const breaker = cockatiel.circuitBreaker(cockatiel.handleAll, {
    halfOpenAfter: 60_000,
    breaker: new cockatiel.ConsecutiveBreaker(2),
  });
  for (
    const error of [
      new Rejected(400, "x"),
      new Dropped(),
      new Rejected(400, "x"),
      new Error("1"),
      new Error("2"),
    ]
  ) {
    assert.equal(await failureOf(policy(breaker, fail(error))(message())), error);
  }
  await assert.rejects(policy(breaker, (m) => m)(message()), cockatiel.BrokenCircuitError);
});

Deno.test("a bulkhead bounds what runs, and a policy's timeout aborts the message", async () => {
  const slow = gate();
  let started = 0;
  const step = policy(cockatiel.bulkhead(1, 1), tap(() => (started++, slow.opened)));
  const accepted = [step(message("1")), step(message("2"))];
  await assert.rejects(step(message()), cockatiel.BulkheadRejectedError);
  assert.equal(started, 1);
  slow.open();
  assert.deepEqual((await Promise.all(accepted)).map((m) => m.string()), ["1", "2"]);

  let signal!: AbortSignal;
  await assert.rejects(
    policy(
      cockatiel.timeout(5, cockatiel.TimeoutStrategy.Aggressive),
      tap((_, m) => (signal = m.signal, never())),
    )(message()),
  );
  assert.equal(signal.aborted, true);
});
