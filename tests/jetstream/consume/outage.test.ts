import assert from "node:assert/strict";
import * as cockatiel from "cockatiel";
import { Pipeline, Postponed } from "@msgpipe/msgpipe";
import { persist } from "@msgpipe/msgpipe/jetstream";
import { metrics } from "@msgpipe/msgpipe/observe";
import { filter, guard, policy, tap } from "@msgpipe/msgpipe/steps";
import { startProxy } from "../../../scripts/proxy.ts";
import { gate, turn, until } from "../../support/basics.ts";
import { trackTimers } from "../../support/timers.ts";
import { ackWait, type Streams, withStreams } from "../streams.ts";

const outage = { backoff: 1 };
const numbered = (name: string, count: number) =>
  Array.from({ length: count }, (_, at) => `${name}${at}`);
const changes = (t: Streams) =>
  t.errors.map((error) => `${Reflect.get(error, "code")}`).filter((code) => /^OUTAGE/.test(code));
const failOnPoison = tap((_, msg) => assert.ok(!msg.string().startsWith("poison")));

/** A step that fails while `down`, and counts its calls. */
function dependency() {
  const state = { down: true, calls: 0, running: 0, mostRunning: 0 };
  const step = tap(async () => {
    state.calls++;
    state.mostRunning = Math.max(state.mostRunning, ++state.running);
    await turn();
    state.running--;
    if (state.down) throw new Error("down");
  });
  return Object.assign(state, { step });
}

for (const [concurrency, attempts] of [[1, 1], [1, 5], [32, 1], [32, 5]]) {
  Deno.test(`an outage makes no dead letter, with concurrency ${concurrency} and ${attempts} attempts`, async () => {
    await using t = await withStreams();
    await t.send(...numbered("", 200));
    const db = dependency();
    const backoff = attempts > 1 ? 50 : 1;
    await using runner = await t.start(db.step, { outage, concurrency, attempts, backoff });
    const seen = metrics();
    seen.track(runner);
    await until(() => runner.stats.outage && db.calls > 100);
    db.mostRunning = 0;
    await until(() => db.calls > 400);
    assert.equal(db.mostRunning, 1);
    assert.match(seen.prometheus(), /^msgpipe_runner_outage{runner="default"} 1$/m);
    db.down = false;
    await t.settled();
    const { received, ok, failed, dead } = runner.stats;
    assert.deepEqual([ok, dead, received - failed, runner.stats.outage], [200, 0, 200, false]);
    // Over a slow link, the first message can spend its attempts before the second has arrived.
    const reports = changes(t).filter((code, at) => at > 0 || code !== "OUTAGE_IN_DOUBT");
    assert.deepEqual([reports, db.mostRunning], [["OUTAGE_BEGAN", "OUTAGE_ENDED"], concurrency]);
  });
}

Deno.test("attempts that run out before the next messages arrive make no dead letter", async () => {
  await using t = await withStreams();
  await t.send(...numbered("", 20));
  await using proxy = await startProxy(t.server.url, 60);
  await using runner = await t.start(
    dependency().step,
    { outage },
    await t.open({ servers: proxy.url }),
  );
  await until(() => runner.stats.outage);
  assert.deepEqual([runner.stats.dead, await t.texts("DEAD")], [0, []]);
});

Deno.test("what is held in an outage gets in-progress acks, and two workers spend none of its attempts", async () => {
  await using t = await withStreams();
  await t.send(...numbered("", 100));
  const alive = t.collect("$JS.ACK.>");
  const db = dependency();
  const options = { outage: { backoff: 20 }, attempts: 2, ...ackWait(1500) };
  await using one = await t.start(db.step, options);
  await using other = await t.start(db.step, options, await t.open());
  await until(() => one.stats.outage && other.stats.outage && alive.length > 400);
  db.down = false;
  await t.settled();
  assert.deepEqual([one.stats.ok + other.stats.ok, await t.texts("DEAD")], [100, []]);
});

Deno.test("healthy messages get past a run of poison longer than the worker holds", async () => {
  await using t = await withStreams();
  const poison = numbered("poison", 60);
  await t.send(...poison, ...numbered("good", 20));
  await using runner = await t.start(failOnPoison, { outage, concurrency: 2 });
  await t.settled();
  assert.deepEqual([runner.stats.ok, (await t.texts("DEAD")).sort()], [20, poison.sort()]);
  assert.equal(runner.stats.outage, false);
});

Deno.test("the same holds when the poison fills maxPendingBytes", async () => {
  await using t = await withStreams();
  const poison = numbered("poison", 40).map((name) => name.padEnd(1000));
  await t.send(...poison, ...numbered("good", 3));
  await using runner = await t.start(failOnPoison, { outage, maxPendingBytes: 15_000 });
  await t.settled();
  assert.deepEqual([runner.stats.ok, (await t.texts("DEAD")).sort()], [3, poison.sort()]);
});

Deno.test("a lone poison message is kept until another succeeds, and rejections are no outage", async () => {
  await using t = await withStreams();
  await t.send("poison");
  const pipeline = new Pipeline(guard((_, msg) => !msg.string().startsWith("bad")), failOnPoison);
  await using runner = await t.start(pipeline, { outage: true, attempts: 3 });
  await until(() => runner.stats.failed > 4);
  assert.equal(runner.stats.dead, 0);
  await t.send("good");
  await t.settled();
  await t.send(...numbered("bad", 30));
  await t.settled();
  assert.deepEqual([runner.stats.dead, changes(t)], [31, ["OUTAGE_IN_DOUBT"]]);
});

Deno.test("rejections between failures do not hide an outage", async () => {
  await using t = await withStreams();
  await t.send(...numbered("", 40));
  const db = dependency();
  const pipeline = new Pipeline(guard((_, msg) => Number(msg.string()) % 2 === 0), db.step);
  await using runner = await t.start(pipeline, { outage, backoff: 100 });
  await until(() => runner.stats.outage && runner.stats.dead === 20);
  db.down = false;
  await t.settled();
  assert.deepEqual([runner.stats.ok, runner.stats.dead], [20, 20]);
});

Deno.test("an open circuit breaker is waited out", async () => {
  await using t = await withStreams();
  await t.send(...numbered("", 100));
  const db = dependency();
  const breaker = cockatiel.circuitBreaker(cockatiel.handleAll, {
    halfOpenAfter: 100,
    breaker: new cockatiel.ConsecutiveBreaker(2),
  });
  await using runner = await t.start(policy(breaker, db.step), { outage, concurrency: 8 });
  await until(() => runner.stats.outage && db.calls > 12);
  db.down = false;
  await t.settled();
  assert.deepEqual([runner.stats.ok, runner.stats.dead], [100, 0]);
});

for (const state of ["full", "gone"]) {
  Deno.test(`a destination stream that is ${state} is waited out`, async () => {
    await using t = await withStreams();
    if (state === "gone") await t.jsm.streams.delete("OUT");
    else await t.jsm.streams.update("OUT", { max_msgs: 5, discard: "new" });
    await t.send(...numbered("", 50));
    await using runner = await t.start(persist(t.nc, "out.a"), { outage, backoff: 100 });
    await until(() => runner.stats.failed > 300);
    await (state === "gone" ? t.addStream("OUT") : t.jsm.streams.update("OUT", { max_msgs: -1 }));
    await t.settled();
    assert.deepEqual([(await t.texts("OUT")).sort(), runner.stats.dead], [
      numbered("", 50).sort(),
      0,
    ]);
  });
}

Deno.test("a stop in an outage naks everything, and leaves no timer", async () => {
  await using t = await withStreams();
  using timers = trackTimers();
  await t.send(...numbered("", 50));
  const db = dependency();
  const runner = await t.start(db.step, { outage: true, ...ackWait(3_600_000) });
  await until(() => runner.stats.outage);
  await runner.stop();
  assert.equal(timers.live.size, 0);
  await using next = await t.start(new Pipeline());
  await until(() => next.stats.ok === 50);
});

Deno.test("a postponed message spends no attempt, frees its slot, and stores no output twice", async () => {
  await using t = await withStreams();
  await t.send("slow", "1", "2", "3", "4");
  let tries = 0;
  const wait = tap((_, msg) => {
    if (msg.string() === "slow" && (++tries < 10 || runner.stats.ok < 4)) throw new Postponed(5);
  });
  await using runner = await t.start(new Pipeline(persist(t.nc, "out.a"), wait), { attempts: 1 });
  await t.settled();
  assert.deepEqual([runner.stats.ok, t.errors, (await t.stored("OUT")).length], [5, [], 5]);
});

Deno.test("a stop hands a postponed message back for the rest of its wait", async () => {
  await using t = await withStreams();
  await t.send("x");
  const sent = t.collect("$JS.ACK.>");
  const runner = await t.start(tap(() => Promise.reject(new Postponed(3_600_000))));
  await until(() => runner.stats.pending);
  await runner.stop();
  await t.nc.flush();
  assert.match(sent.at(-1)!.string(), /^-NAK {"delay":3[56]\d{11}}$/);
});

Deno.test("with attempts: Infinity a message is never given up", async () => {
  await using t = await withStreams();
  await t.send("x");
  const db = dependency();
  await using runner = await t.start(db.step, { attempts: Infinity });
  await until(() => db.calls > 30);
  db.down = false;
  await t.settled();
  assert.deepEqual([runner.stats.ok, runner.stats.dead], [1, 0]);
  const bounded = { attempts: Infinity, consumer: { durable_name: "d", max_deliver: 99 } };
  await assert.rejects(t.start(db.step, bounded), /set it to -1$/);
});

Deno.test("with prefetch: 0 a long job keeps no other from an idle worker", async () => {
  await using t = await withStreams();
  await t.send(...numbered("", 5));
  const slow = gate();
  await using busy = await t.start(tap(() => slow.opened), { prefetch: 0 });
  await until(() => busy.stats.inFlight);
  const seen = metrics();
  seen.track(busy);
  assert.match(seen.prometheus(), /^msgpipe_runner_lag{runner="default"} 4$/m);
  await using idle = await t.start(new Pipeline(), { prefetch: 0 });
  await until(() => idle.stats.ok === 4).finally(slow.open);
  assert.equal(busy.stats.received, 1);
});

Deno.test("a lost connection spends no attempt", async () => {
  await using t = await withStreams();
  await t.send("x");
  const cutOff = gate();
  const save = new Pipeline(tap(() => cutOff.opened), persist(t.nc, "out.a", { timeoutMs: 500 }));
  await using runner = await t.start(save, { outage, attempts: 2 });
  await until(() => runner.stats.inFlight);
  await t.server.halt();
  await until(() => runner.stats.state === "reconnecting").finally(cutOff.open);
  await until(() => runner.stats.failed > 2);
  await t.server.start();
  await until(() => runner.stats.ok + runner.stats.dead);
  assert.equal(runner.stats.dead, 0);
});

Deno.test("thousands of probes in a row may be dropped at once", async () => {
  await using t = await withStreams();
  await t.send("first", ...numbered("poison", 10));
  for (let i = 0; i < 3000; i++) t.nc.publish("in.a");
  await t.send(...numbered("last", 3));
  const allHeld = gate();
  const pipeline = new Pipeline(
    filter((_, msg) => msg.data.length > 0),
    tap(() => allHeld.opened),
    failOnPoison,
  );
  const consumer = { durable_name: "c", max_ack_pending: -1 };
  await using runner = await t.start(pipeline, { consumer, outage, prefetch: 4000 });
  await until(() => runner.stats.pending > 3000).finally(allHeld.open);
  await t.settled();
  assert.deepEqual([runner.stats.ok, runner.stats.dropped, runner.stats.dead], [4, 3000, 10]);
});

Deno.test("a postponed probe is followed by a rest, as a failed one is", async () => {
  await using t = await withStreams();
  await t.send(...numbered("", 50));
  let [calls, rests] = [0, 0];
  const step = tap(() => Promise.reject(++calls > 10 ? new Postponed(3_600_000) : new Error()));
  const options = { outage: { backoff: () => (rests++, 1) }, backoff: 3_600_000 };
  await using _ = await t.start(step, options);
  // The probes are the 40 untried messages, and the tenth again, whose failure began the outage.
  // There is a rest before the first, and after each.
  await until(() => calls === 10 + 41 && rests === 1 + 41);
});

Deno.test("Postponed uses up none of a consumer's max_deliver", async () => {
  await using t = await withStreams();
  await t.send("x");
  let runs = 0;
  const step = tap(() => {
    if (++runs < 10) throw runs < 9 ? new Postponed(1) : new Error("once");
  });
  await using runner = await t.start(step, { consumer: { durable_name: "c", max_deliver: 10 } });
  await t.settled();
  assert.deepEqual([runner.stats.ok, runner.stats.dead], [1, 0]);
});
