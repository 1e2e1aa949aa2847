import assert from "node:assert/strict";
import * as cockatiel from "cockatiel";
import { type MutableMsg, Pipeline, Postponed, Rejected } from "@msgpipe/msgpipe";
import { run, serve } from "@msgpipe/msgpipe/run";
import * as s from "@msgpipe/msgpipe/steps";
import { failureOf, message, until } from "../support/basics.ts";
import { setUp } from "../support/nats.ts";
import { trackTimers } from "../support/timers.ts";

const postpone = (ms: number) => s.tap(() => Promise.reject(new Postponed(ms)));

Deno.test("a postponed item frees its slot, keeps its key's order, and counts once", async () => {
  const runs: string[] = [];
  const step = s.tap((name: string) => {
    runs.push(name);
    if (name === "a1" && !runs.includes("b2")) throw new Postponed(20);
  });
  const items = ["a1", "a2", "b1", "b2"].map((value) => ({ value }));
  const runner = run(items, step, { key: (msg) => msg.value[0] });
  await runner.done;
  assert.deepEqual(runs.slice(-2), ["a1", "a2"]);
  const { received, ok, failed } = runner.stats;
  assert.deepEqual([received, ok, failed], [4, 4, 0]);
});

Deno.test("a postponed request runs again as it arrived, and is answered once", async () => {
  await using t = await setUp();
  let tries = 0;
  const step = (msg: MutableMsg) => {
    msg.value = `${msg.string()}!`;
    if (++tries < 3) throw new Postponed(1);
    return msg;
  };
  await using _ = serve(t.nc, step, { subject: "a" });
  assert.equal((await t.nc.request("a", "x", { timeout: 5000 })).json(), "x!");
});

Deno.test("a stop does not wait for a postponed message, and leaves no timer", async () => {
  await using t = await setUp();
  using timers = trackTimers();
  const runner = serve(t.nc, postpone(3_600_000), { subject: "a", onError() {} });
  const reply = t.nc.request("a", "", { timeout: 5000 });
  await until(() => runner.stats.pending);
  await runner.stop();
  assert.equal((await reply).headers!.get("Nats-Service-Error-Code"), "503");
  assert.equal(timers.live.size, 0);
});

Deno.test("a wait that is no number is a failure, and no hot loop", async () => {
  const errors: unknown[] = [];
  await run([{ value: 1 }], postpone(NaN), { onError: (error) => errors.push(error) }).done;
  assert.match(errors.join(), /^TypeError: Postponed: ms must be a number, not NaN$/);
});

Deno.test("every wrapper lets Postponed through, and of several the longest", async () => {
  const breaker = cockatiel.circuitBreaker(cockatiel.handleAll, {
    halfOpenAfter: 60_000,
    breaker: new cockatiel.ConsecutiveBreaker(1),
  });
  const later = postpone(500);
  const reject = s.tap(() => Promise.reject(new Rejected(400, "bad")));
  const wrapped = [
    s.retry(later, { backoff: 3_600_000 }),
    s.recover(later, (_, msg) => msg),
    s.policy(breaker, later),
    s.policy(breaker, later),
    s.timeout(later, 60_000),
    s.dedupe(later, { key: () => 1 }),
    s.each(() => [1, 2], later, { onError() {} }),
    s.broadcast(reject, postpone(1), later),
    s.gather({ task: (_, msg) => later(msg) }),
    s.batch(() => Promise.reject(new Postponed(500)), { size: 1 }),
  ];
  for (const step of wrapped) {
    const error = await failureOf(new Pipeline(step).transform(message()));
    assert.deepEqual([error instanceof Postponed, error.ms], [true, 500], step.name);
  }
});
