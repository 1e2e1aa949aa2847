// Outages in which a worker could take a healthy message for a bad one.

import assert from "node:assert/strict";
import * as cockatiel from "cockatiel";
import { Kvm } from "@nats-io/kv";
import type { NatsConnection } from "@nats-io/nats-core";
import { type MutableMsg, Pipeline, Postponed } from "@msgpipe/msgpipe";
import { persist } from "@msgpipe/msgpipe/jetstream";
import { metrics } from "@msgpipe/msgpipe/observe";
import {
  batch,
  broadcast,
  dedupe,
  each,
  gather,
  named,
  policy,
  recover,
  retry,
  route,
  tap,
  timeout,
  when,
} from "@msgpipe/msgpipe/steps";
import { HistoryStore } from "../../../src/jetstream/consume/history_store.ts";
import { never, until } from "../../support/basics.ts";
import { Down, isDown, lasting, numbered, reported, type Step, takeUnanswered } from "../doubts.ts";
import { withPartitions } from "../ordered/support.ts";
import { withFarLink } from "../unreachable/time_limits.ts";
import { ackWait, withStreams } from "../streams.ts";

/** A step that fails while `down`. */
function dependency() {
  const state = {
    down: true,
    step: tap(() => {
      if (state.down) throw new Down("down");
    }),
  };
  return state;
}

for (const [how, outage] of Object.entries({ with: { isDown }, without: {} })) {
  Deno.test(`a dependency that is slow to time out makes no dead letter, ${how} isDown`, async () => {
    await using t = await withStreams();
    await t.send(...numbered("", 40));
    let down = true;
    const step = tap(() => down && lasting(100).then(() => Promise.reject(new Down("timeout"))));
    await using runner = await t.start(step, { outage, attempts: 2, backoff: 15 });
    await until(() => runner.stats.outage || runner.stats.dead > 0);
    down = false;
    await t.settled();
    assert.deepEqual([runner.stats.ok, await t.texts("DEAD")], [40, []]);
  });

  Deno.test(`one success in the middle of an outage makes no dead letter, ${how} isDown`, async () => {
    await using t = await withStreams();
    await t.send(...numbered("", 60));
    let [calls, down] = [0, true];
    const step = tap(() => {
      if (++calls !== 100 && down) throw new Down("down");
    });
    const options = { outage: { ...outage, backoff: 1 }, attempts: 2, concurrency: 64 };
    await using runner = await t.start(step, options);
    await until(() => calls > 400 || runner.stats.dead > 0);
    down = false;
    await t.settled();
    assert.deepEqual([runner.stats.ok, await t.texts("DEAD")], [60, []]);
  });

  Deno.test(`two processes with too few keys each to see an outage make no dead letter, ${how} isDown`, async () => {
    await using t = await withPartitions(4);
    const db = dependency();
    const options = { outage, attempts: 2 };
    await using one = await t.start(db.step, options);
    await using other = await t.start(db.step, options, await t.open());
    await until(() => [one, other].every(({ stats }) => stats.partitions!.length === 2));
    await t.send([..."abcdefghijklmnop"].map((key) => `${key}0 ${key}1`).join(" "));
    await until(() => one.stats.failed + other.stats.failed >= 16 * 4 || one.stats.dead > 0);
    assert.deepEqual(reported(t, "OUTAGE_BEGAN"), []);
    db.down = false;
    await t.settled();
    assert.deepEqual([one.stats.ok + other.stats.ok, await t.texts("DEAD")], [32, []]);
  });

  Deno.test(`one bad row of a batch is the only dead letter, ${how} isDown`, async () => {
    await using t = await withPartitions(1);
    for (let n = 0; n < 50; n++) await t.js.publish(`in.0.k${n}`, n === 7 ? "bad" : `${n}`);
    const insert = (rows: MutableMsg[]) => assert.ok(rows.every((row) => row.string() !== "bad"));
    const options = { outage, concurrency: 50, attempts: 3, backoff: 20 };
    await using runner = await t.start(batch(insert, { size: 50 }), options);
    // With nothing else to go by, it takes later successes to show that the row is at fault.
    await until(() => runner.stats.ok + runner.stats.dead >= 49);
    await t.send("x0 y0 z0");
    await t.settled();
    assert.deepEqual(await t.texts("DEAD"), ["bad"]);
  });
}

Deno.test("with isDown, a bad message becomes a dead letter though nothing else succeeds", async () => {
  await using t = await withStreams();
  await t.send("healthy", "bad");
  const step = tap((_, msg) => Promise.reject(msg.string() === "bad" ? new Error() : new Down()));
  await using runner = await t.start(step, { outage: { isDown }, attempts: 2 });
  await until(() => runner.stats.dead > 0 && runner.stats.failed > 10);
  assert.deepEqual(await t.texts("DEAD"), ["bad"]);
});

for (const kept of ["isDown", "store", "ordered"]) {
  Deno.test(`clean restarts during an outage make no dead letter, with ${kept}`, async () => {
    await using t = await withPartitions(1);
    await t.send("a0 b0 c0");
    const db = dependency();
    const shared = { consumer: { durable_name: "c" }, ordered: undefined };
    const options = {
      isDown: { ...shared, outage: { isDown } },
      store: { ...shared, outage: { store: t.store } },
      ordered: { outage: true },
    }[kept];
    const start = () => t.start(db.step, { ...options, attempts: 1 } as never);
    for (let restarts = 0; restarts < 6; restarts++) {
      await using runner = await start();
      await until(() => runner.stats.failed > 0);
    }
    db.down = false;
    await using runner = await start();
    await t.settled();
    assert.deepEqual([runner.stats.ok, await t.texts("DEAD")], [3, []]);
    assert.equal(reported(t, "CRASH_IN_DOUBT").length > 0, kept === "isDown");
  });
}

Deno.test("an outage ends though one held message is postponed for ever", async () => {
  await using t = await withStreams();
  await t.send("later", ...numbered("", 12));
  const db = dependency();
  const postpone = tap((_, msg) => {
    if (msg.string() === "later") throw new Postponed(1);
  });
  const options = { outage: { backoff: 10 }, concurrency: 16 };
  await using runner = await t.start(new Pipeline(postpone, db.step), options);
  await until(() => runner.stats.outage && runner.stats.failed > 30);
  db.down = false;
  await until(() => runner.stats.ok === 12);
  assert.equal(runner.stats.outage, false);
});

for (const [what, error] of [["an outage", new Down()], ["a wait", new Postponed(20)]] as const) {
  Deno.test(`${what} that outlasts the duplicate window stores no output twice`, async () => {
    await using t = await withStreams();
    await t.jsm.streams.update("OUT", { duplicate_window: 100e6 });
    await t.send(...numbered("", 12));
    let down = true;
    const failing = tap(() => down && Promise.reject(error));
    const pipeline = new Pipeline(persist(t.nc, "out.a"), failing);
    await using _ = await t.start(pipeline, { outage: { backoff: 10 }, concurrency: 16 });
    await until(async () => (await t.jsm.streams.info("OUT")).state.messages >= 12);
    // This id is younger than those of the outputs, so it is forgotten after them.
    const mark = () => t.js.publish("out.mark", "mark", { msgID: "mark" });
    await mark();
    await until(async () => !(await mark()).duplicate);
    down = false;
    await t.settled();
    const outputs = (await t.texts("OUT")).filter((text) => text !== "mark");
    assert.deepEqual(outputs.sort(), numbered("", 12).sort());
  });
}

Deno.test("with scope, one tenant's outage is named and counted, and holds up no other", async () => {
  await using t = await withStreams();
  for (const payload of numbered("", 30)) await t.js.publish("in.acme", payload);
  let down = true;
  const scope = (msg: MutableMsg) => msg.subject.split(".")[1];
  const step = tap((_, msg) => down && scope(msg) === "acme" && Promise.reject(new Down()));
  const outage = { isDown, scope, backoff: 1000 };
  await using runner = await t.start(step, { outage, concurrency: 4 });
  const seen = metrics();
  seen.track(runner);
  await until(() => runner.stats.outage);
  await t.send(...numbered("", 100));
  await until(() => runner.stats.ok === 100);
  assert.equal(runner.stats.scopesDown, 1);
  assert.match(seen.prometheus(), /^msgpipe_runner_scopes_down{runner="default"} 1$/m);

  down = false;
  await t.settled();
  const scopesOf = (code: string) => reported(t, code).map((error) => Reflect.get(error, "scope"));
  assert.deepEqual([scopesOf("OUTAGE_BEGAN"), scopesOf("OUTAGE_ENDED")], [["acme"], ["acme"]]);
  assert.deepEqual([runner.stats.ok, runner.stats.dead, runner.stats.scopesDown], [130, 0, 0]);
});

Deno.test("a suspected message behind a postponed message does not stop the pulls", async () => {
  await using t = await withStreams();
  await t.jsm.consumers.add("IN", { durable_name: "c", ack_policy: "explicit" });
  await t.send("a0", "a1");
  for (const msg of await takeUnanswered(t, "c", 2)) msg.nak();
  const step = tap((_, msg) => msg.string() === "a0" && Promise.reject(new Postponed(50)));
  await using runner = await t.start(step, {
    outage: { store: await new Kvm(t.nc).create("stops") },
    attempts: 1,
    key: (msg) => msg.string()[0],
    concurrency: 4,
  });
  await until(async () => (await t.jsm.consumers.info("IN", "c")).delivered.consumer_seq >= 4);
  await t.send("b0");
  await until(() => runner.stats.ok === 1);
});

Deno.test("suspected messages behind postponed messages that take turns to run do not stop the pulls", async () => {
  await using t = await withStreams();
  await t.send("a0", "b0", "a1", "b1");
  await t.jsm.consumers.add("IN", { durable_name: "c", ack_policy: "explicit" });
  const taken = await takeUnanswered(t, "c", 4);
  const step = tap(async (_, msg) => {
    if (msg.string() === "c0") return;
    await lasting(150);
    throw new Postponed(20);
  });
  for (const msg of taken) msg.nak();
  await using runner = await t.start(step, {
    outage: { store: await new Kvm(t.nc).create("stops") },
    attempts: 1,
    key: (msg) => msg.string()[0],
    concurrency: 1,
  });
  await until(async () => (await t.jsm.consumers.info("IN", "c")).delivered.consumer_seq >= 8);
  await t.send("c0");
  await until(() => runner.stats.ok === 1);
});

Deno.test("successes while a message waits for NATS do not speak against it in a later outage", async () => {
  await using setup = await withFarLink();
  const { t, link, far } = setup;
  const database = dependency();
  database.down = false;
  const save = persist(far, "out.a", { timeoutMs: 200 });
  const step = new Pipeline(database.step, tap((_, msg) => msg.string() === "far" && save(msg)));
  await using runner = await t.start(step, { outage: true, attempts: 1, concurrency: 4 });
  link.stall();
  await t.send("far");
  await until(() => runner.stats.failed > 0);
  await t.send("a", "b", "c");
  await until(() => runner.stats.ok === 3);
  database.down = true;
  await until(() => reported(t, "OUTAGE_IN_DOUBT").length > 0 || runner.stats.dead > 0);
  link.resume();
  database.down = false;
  await t.settled();
  assert.deepEqual([runner.stats.ok, await t.texts("DEAD")], [4, []]);
});

Deno.test("the crashes of a message are not held against that of a new stream with its sequence", async () => {
  await using t = await withStreams();
  const options = { ...ackWait(200), attempts: 1 };
  async function sendSuspected(text: string) {
    await t.send(text);
    await t.jsm.consumers.add("IN", { ...options.consumer, ack_policy: "explicit" });
    for (const msg of await takeUnanswered(t, "c", 1)) msg.nak();
  }
  const outageOn = async (nc: NatsConnection) => ({ store: await new Kvm(nc).create("crashes") });

  await sendSuspected("crashes");
  for (let crashes = 0; crashes < 3; crashes++) {
    const nc = await t.open();
    const crash = tap(() => nc.close().then(never));
    const runner = await t.start(crash, { ...options, outage: await outageOn(nc) }, nc);
    await runner.done.catch(() => {});
  }
  await t.jsm.streams.delete("IN");
  await t.addStream("IN");
  await sendSuspected("healthy");
  await using runner = await t.start(tap(() => {}), { ...options, outage: await outageOn(t.nc) });
  // A suspected message is counted only after its ack, when the end of its run is on record.
  await until(() => runner.stats.ok + runner.stats.dead > 0);
  assert.deepEqual([runner.stats.ok, await t.texts("DEAD")], [1, []]);
});

Deno.test("isDown sees the error that the step threw, under every wrapper", async () => {
  await using t = await withStreams();
  const wrappers: Record<string, (step: Step) => unknown> = {
    each: (step) => each(() => [1], step as never),
    "each in each": (step) => each(() => [1], each(() => [1], step as never)),
    "each in retry": (step) => retry(each(() => [1], step as never), { attempts: 2, backoff: 0 }),
    "rethrown by each": (step) =>
      each(() => [1], step as never, { onError: (error) => Promise.reject(error) }),
    batch: (step) => batch(([msg]) => step(msg), { size: 1 }),
    broadcast: (step) => broadcast(step),
    dedupe: (step) => dedupe(step, { key: () => "one" }),
    gather: (step) => gather({ one: (_, msg) => step(msg) }),
    named: (step) => named("call", step),
    policy: (step) => policy(cockatiel.bulkhead(1), step),
    recover: (step) => recover(step, (error) => Promise.reject(error)),
    route: (step) => route({ ">": step }),
    timeout: (step) => timeout(step, 60_000),
    when: (step) => when(() => true, step),
  };
  await t.send("x");
  for (const [name, wrap] of Object.entries(wrappers)) {
    let calls = 0;
    const step = wrap(tap(() => ++calls < 5 && Promise.reject(new Down()))) as Step;
    const consumer = { durable_name: name.replaceAll(" ", "-") };
    await using runner = await t.start(step, { consumer, outage: { isDown }, attempts: 1 });
    await until(() => runner.stats.ok + runner.stats.dead > 0);
    assert.deepEqual([runner.stats.ok, calls], [1, 5], name);
  }
});

Deno.test("isDown is not asked about the cause of the step's own error", async () => {
  await using t = await withStreams();
  await t.send("x");
  const step = each(() => [1], tap(() => Promise.reject(new Error("bad", { cause: new Down() }))));
  await using runner = await t.start(step, { outage: { isDown }, attempts: 1 });
  await until(() => runner.stats.dead === 1);
});

Deno.test("when an outage ends, the messages that began it run at once, unless they were postponed", async () => {
  await using t = await withStreams();
  const db = dependency();
  let laterRuns = 0;
  const step = tap((_, msg) => {
    if (msg.string() === "later" && ++laterRuns > 1) throw new Postponed(3_600_000);
    return db.step(msg);
  });
  const backoff = () => laterRuns < 2 ? 1 : 600_000;
  await using runner = await t.start(step, { outage: { isDown, backoff: 10 }, backoff });
  await t.send("later");
  await until(() => laterRuns === 2);
  await t.send(...numbered("", 15));
  await until(() => runner.stats.outage);
  db.down = false;
  await until(() => runner.stats.ok === 15);
  assert.deepEqual([laterRuns, runner.stats.pending], [2, 1]);
});

Deno.test("a scope that is also the key still counts as down after a restart", async () => {
  await using t = await withPartitions(1);
  await t.send(numbered("a", 12).join(" "));
  let runs = 0;
  const step = tap(() => Promise.reject(new Down(`run ${++runs}`)));
  const outage = { isDown, scope: (msg: MutableMsg) => msg.subject };
  for (const _ of [1, 2]) {
    await using runner = await t.start(step, { outage, backoff: 3_600_000, maxWorkMs: 2000 });
    await until(() => runner.stats.scopesDown === 1);
  }
  assert.match(reported(t, "OUTAGE_BEGAN")[1].message, /12 messages .* The last error: run 1$/);
});

Deno.test("the backoff of the messages that began an outage does not outlast it in the next worker", async () => {
  await using t = await withPartitions(1);
  await t.send("a0 b0 c0 d0");
  const db = dependency();
  const options = { outage: { isDown, after: 3 }, backoff: 600_000 };
  {
    await using first = await t.start(db.step, options);
    await until(() => first.stats.outage);
  }
  db.down = false;
  await using next = await t.start(db.step, options);
  await until(() => next.stats.ok === 4);
});

for (const [how, claims] of Object.entries({ with: { isDown }, without: {} })) {
  Deno.test(`a scope that is also the key counts as down, and keeps its backoff, ${how} isDown`, async () => {
    await using t = await withPartitions(1);
    await t.send(`${numbered("a", 12).join(" ")} b0`);
    let runs = 0;
    const step = tap((_, msg) => msg.string() === "a0" && ++runs < 2 && Promise.reject(new Down()));
    const outage = { ...claims, scope: (msg: MutableMsg) => msg.subject, backoff: 1 };
    // The scopes are checked four times in `maxWorkMs`.
    await using runner = await t.start(step, { outage, backoff: 3_600_000, maxWorkMs: 2000 });
    await until(() => runner.stats.scopesDown === 1);
    const histories = new HistoryStore(t.store, "IN", "c");
    await until(async () => (await histories.readPage(0)).length > 0);
    assert.deepEqual([runs, runner.stats.ok, runner.stats.outage], [1, 1, true]);
    await histories.requestRetry(1);
    await t.settled();
    const scopesOf = (code: string) => reported(t, code).map((one) => Reflect.get(one, "scope"));
    assert.deepEqual([scopesOf("OUTAGE_BEGAN"), scopesOf("OUTAGE_ENDED")], [["in.0.a"], [
      "in.0.a",
    ]]);
    assert.equal(runner.stats.scopesDown, 0);
  });
}
