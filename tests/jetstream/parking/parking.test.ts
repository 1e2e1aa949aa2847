import assert from "node:assert/strict";
import { Kvm } from "@nats-io/kv";
import { headers } from "@nats-io/nats-core";
import { type MutableMsg, Pipeline, Postponed } from "@msgpipe/msgpipe";
import { aggregate, deadLetters, infoOf, persist } from "@msgpipe/msgpipe/jetstream";
import { tap, text } from "@msgpipe/msgpipe/steps";
import { HistoryStore } from "../../../src/jetstream/consume/history_store.ts";
import { gate, until } from "../../support/basics.ts";
import { endpoints, HOUR, ofKey, series, withParking } from "./support.ts";

Deno.test("a dead key with a long backlog holds up no other, and drains in order", async () => {
  await using t = await withParking();
  const { down, delivered, failed, storing } = endpoints("a");
  await t.send([...series("a", 100), ...series("b", 20)]);
  await using runner = await t.start(storing(t.nc));
  const { stats } = runner;
  await until(() => stats.ok === 20 && stats.parkedMessages === 100);
  assert.deepEqual([delivered, stats.parkedKeys], [series("b", 20), 1]);
  assert.deepEqual(new Set(failed), new Set(["a0"]));

  down.clear();
  await until(() => stats.parkedKeys === 0);
  await t.send(["a100"]);
  await t.drained();
  assert.deepEqual(ofKey("a", delivered), series("a", 101));
  assert.deepEqual(ofKey("a", await t.texts("OUT")), series("a", 101));
  assert.equal((await t.jsm.streams.info("PARKED")).state.last_seq, 100);
  // To be parked is no failure, and no second delivery.
  assert.deepEqual(
    [stats.ok, stats.failed, stats.received, stats.pending, stats.parkedMessages],
    [121, failed.length, 121 + failed.length, 0, 0],
  );
  assert.deepEqual(t.codes(), []);
});

Deno.test("a key whose backlog is in nobody's way is not parked", async () => {
  await using t = await withParking();
  const { down, delivered, failed, deliver } = endpoints("a");
  await t.send([...series("a", 4), ...series("b", 20)]);
  await using _ = await t.start(deliver);
  await until(() => delivered.length === 20 && failed.length >= 3);
  down.clear();
  await t.drained();
  assert.equal((await t.jsm.streams.info("PARKED")).state.last_seq, 0);
});

Deno.test("many dead keys with one message each are parked too", async () => {
  await using t = await withParking();
  const dead = [..."abcdefghijklmnopqrstuvwx"];
  const { down, delivered, deliver } = endpoints(...dead);
  await t.send([...dead.map((key) => `${key}0`), "z0"]);
  await using _ = await t.start(deliver);
  await until(() => delivered.includes("z0"));
  down.clear();
  await t.drained();
  assert.deepEqual(delivered.toSorted(), [...dead, "z"].map((key) => `${key}0`));
});

Deno.test("a key is parked for its bytes, for Postponed, and between slow failures", async () => {
  await using t = await withParking();
  let isDown = true;
  const done: string[] = [];
  const step = tap(async (_, msg) => {
    const name = msg.string().trim();
    if (isDown && name[0] === "a") throw new Postponed(300);
    if (isDown && name[0] === "b") {
      await new Promise((wake) => setTimeout(wake, 200));
      throw new Error("timed out");
    }
    done.push(name);
  });
  await t.send(series("a", 4).map((name) => name.padEnd(10_000)));
  await using runner = await t.start(step, { maxPendingBytes: 32_000, backoff: 1 });
  await until(() => runner.stats.parkedMessages === 4);
  await t.send([...series("b", 20), "c0"]);
  await until(() => done.includes("c0"));
  isDown = false;
  await t.drained();
  assert.deepEqual([ofKey("a", done), ofKey("b", done)], [series("a", 4), series("b", 20)]);
});

Deno.test("a parked message is the same to every step, and has the same output id", async () => {
  await using t = await withParking();
  const sent = headers();
  sent.append("Tag", "one");
  sent.append("Tag", "två");
  sent.set("Nats-Expected-Stream", "IN");
  const data = Uint8Array.from({ length: 256 }, (_, at) => at);
  await t.js.publish("in.c.a", data, { headers: sent, msgID: "first" });
  await t.send(series("a", 12, 1));

  const seen: unknown[] = [];
  const counts: number[] = [];
  let isDown = true;
  const note = tap((_, msg: MutableMsg) => {
    const { deliveryCount, redelivered: __, ...info } = infoOf(msg)!;
    if (info.streamSequence > 1) return;
    seen.push([msg.subject, [...msg.headers!], [...msg.data], info]);
    counts.push(deliveryCount);
  });
  const fail = tap(() => assert.ok(!isDown));
  const pipeline = new Pipeline(note, persist(t.nc, "out.c"), fail);
  const first = await t.start(pipeline);
  await until(() => first.stats.parkedMessages === 13 && seen.length >= 3);
  await first.stop();
  isDown = false;
  await using _ = await t.start(pipeline);
  await t.drained();
  for (const one of seen) assert.deepEqual(one, seen[0]);
  assert.deepEqual(counts, counts.map((_, at) => at + 1));
  assert.equal((await t.stored("OUT")).length, 13);
});

Deno.test("attempts go on through parking, and a dead letter is that of the original", async () => {
  await using t = await withParking();
  const runs: string[] = [];
  const given: string[] = [];
  const step = tap((_, msg) => {
    runs.push(msg.string());
    assert.ok(!["a0", "a5"].includes(msg.string()), "refused");
  });
  await t.send(series("a", 20));
  await using _ = await t.start(step, {
    attempts: 3,
    backoff: 400,
    onDeadLetter: (_, msg) => given.push(msg.string()),
  });
  await until(() => runs.includes("a19"));
  await t.drained();
  const thrice = (name: string) => ["a0", "a5"].includes(name) ? [name, name, name] : name;
  assert.deepEqual([runs, given], [series("a", 20).flatMap(thrice), ["a0", "a5"]]);
  assert.ok((await t.jsm.streams.info("PARKED")).state.last_seq >= 10);
  const listed = await Array.fromAsync(deadLetters(t.nc, { stream: "DEAD" }));
  assert.deepEqual(
    listed.map(({ stream, consumer, subject, sequence, deliveries, data }) =>
      `${stream} ${consumer} ${subject} ${sequence} ${deliveries} ${new TextDecoder().decode(data)}`
    ),
    ["IN c in.c.a 1 3 a0", "IN c in.c.a 6 3 a5"],
  );
});

Deno.test("aggregate counts each parked message once", async () => {
  await using t = await withParking();
  const { down, deliver } = endpoints();
  const totals: number[] = [];
  const pipeline = new Pipeline(
    deliver,
    text(),
    aggregate((count) => count + 1, 0, { store: t.store, name: "count", key: () => "a" }),
    tap((count) => totals.push(count)),
  );
  await using runner = await t.start(pipeline);
  await t.send(series("a", 2));
  await until(() => runner.stats.ok === 2);
  down.add("a");
  await t.send(series("a", 12, 2));
  await until(() => runner.stats.parkedMessages === 12);
  down.clear();
  await until(() => runner.stats.parkedKeys === 0);
  await t.send(["a14"]);
  await t.drained();
  assert.deepEqual(totals, Array.from({ length: 15 }, (_, at) => at + 1));
});

Deno.test("a parked key keeps its attempts and its due time through restarts", async () => {
  await using t = await withParking();
  const { down, delivered, failed, deliver } = endpoints("a");
  await t.send(series("a", 12));
  for (let round = 0; round < 3; round++) {
    await using runner = await t.start(deliver, { backoff: HOUR });
    await until(() => runner.stats.parkedMessages === 12);
    await t.send([`b${round}`]);
    await until(() => delivered.includes(`b${round}`) && runner.stats.pending > 0);
  }
  const [waiting] = await t.waiting();
  assert.deepEqual([failed, waiting.attempts], [["a0"], 1]);

  // A request waits for an owner.
  down.clear();
  await waiting.retryNow();
  await using _ = await t.start(deliver, { backoff: HOUR });
  await t.drained();
  assert.deepEqual(ofKey("a", delivered), series("a", 12));
});

Deno.test("parked keys follow their partitions to another process", async () => {
  await using t = await withParking();
  const { down, delivered, deliver } = endpoints("a", "b");
  const start = async () =>
    t.start(deliver, {
      consumer: { durable_name: "c", filter_subject: "in.{partition}.*", max_ack_pending: 10 },
      ordered: { store: await new Kvm(t.nc).open("leases"), partitions: 2, park: "parked" },
    });
  await t.send(series("a", 12), "0");
  await t.send(series("b", 15), "1");
  await using first = await start();
  await until(() => first.stats.parkedMessages === 27);
  await using second = await start();
  await until(() => second.stats.parkedKeys === 1);
  assert.deepEqual([first.stats.parkedMessages, second.stats.parkedMessages], [12, 15]);
  assert.deepEqual((await t.waiting()).map((one) => `${one.key} ${one.partition}`).sort(), [
    "a 0",
    "b 1",
  ]);
  down.clear();
  await until(() => first.stats.parkedKeys! + second.stats.parkedKeys! === 0);
  assert.deepEqual(delivered.toSorted((a, b) => a[0].localeCompare(b[0])), [
    ...series("a", 12),
    ...series("b", 15),
  ]);
  assert.deepEqual([first.stats.pending, second.stats.pending], [0, 0]);
});

Deno.test("keys that drain take turns with each other, and with ordinary keys", async () => {
  await using t = await withParking();
  const { down, delivered, deliver } = endpoints("a", "b", "c");
  const slow = tap(() => new Promise((wake) => setTimeout(wake, 20)));
  await t.send([..."abc"].flatMap((key) => series(key, 40)));
  await using runner = await t.start(new Pipeline(deliver, slow), { concurrency: 1 });
  await until(() => runner.stats.parkedMessages === 120);
  down.clear();
  await until(() => delivered.length > 0);
  await t.send(["z0"]);
  await until(() => ["a0", "b0", "c0", "z0"].every((name) => delivered.includes(name)));
  assert.deepEqual(delivered.filter((name) => name.endsWith("39")), []);
});

Deno.test("a scope's outage parks its keys, spends no attempt, and ends by a parked probe", async () => {
  await using t = await withParking();
  const { down, delivered, deliver } = endpoints("a", "b", "c");
  await t.send([...series("a", 12), ...series("b", 12), "z0"]);
  await using runner = await t.start(deliver, {
    attempts: 2,
    backoff: HOUR,
    outage: { after: 2, backoff: 50, scope: (msg) => msg.string() < "z" ? "early" : "late" },
    consumer: { durable_name: "c", max_ack_pending: 16 },
  });
  await until(() => delivered.includes("z0") && runner.stats.parkedKeys! > 0);
  assert.equal(runner.stats.scopesDown, 1);
  await t.send(series("c", 12));
  await until(async () => (await t.waiting({ key: "c" })).some((one) => one.parked && one.error));
  down.clear();
  await t.drained();
  assert.deepEqual([ofKey("a", delivered), ofKey("b", delivered)], [
    series("a", 12),
    series("b", 12),
  ]);
  assert.deepEqual(t.codes(), ["OUTAGE_BEGAN", "OUTAGE_ENDED"]);
});

Deno.test("a scope that is one parked key is reported as down", async () => {
  await using t = await withParking();
  const { down, deliver } = endpoints("a");
  await t.send(series("a", 30));
  const outage = { scope: (msg: MutableMsg) => msg.subject };
  await using runner = await t.start(deliver, { outage, backoff: HOUR, maxWorkMs: 4000 });
  await until(() => runner.stats.scopesDown === 1 && runner.stats.parkedMessages === 30);
  down.clear();
  await (await t.waiting())[0].retryNow();
  await t.drained();
  assert.deepEqual(t.codes(), ["OUTAGE_BEGAN", "OUTAGE_ENDED"]);
});

Deno.test("an outage of the whole worker parks nothing", async () => {
  await using t = await withParking();
  const { down, failed, deliver } = endpoints("a", "b");
  await t.send(series("a", 10).flatMap((name, at) => [name, `b${at}`]));
  await using runner = await t.start(deliver, { outage: { after: 2, backoff: 100 } });
  await until(() => runner.stats.pending + runner.stats.inFlight >= 8 && failed.length > 10);
  down.clear();
  await t.drained();
  assert.equal((await t.jsm.streams.info("PARKED")).state.last_seq, 0);
});

/** On a slow machine, the consumer is full for long enough to be reported too. */
const failuresIn = (codes: string[]) => codes.filter((code) => code !== "CONSUMER_FULL");

Deno.test("what a full parking stream refuses stays held, and that is reported once", async () => {
  await using t = await withParking({ max_msgs: 5, discard: "new" });
  const { down, delivered, failed, deliver } = endpoints("a");
  await t.send(series("a", 30));
  await using runner = await t.start(deliver);
  await until(() => t.codes().length > 0 && failed.length > 4);
  assert.equal(runner.stats.parkedMessages, 5);
  down.clear();
  await t.drained();
  assert.deepEqual([delivered, failuresIn(t.codes())], [series("a", 30), ["PARKING_FAILED"]]);
});

Deno.test("a key that cannot be parked at all is retried as without park", async () => {
  for (const change of [{ max_msg_size: 10 }, { max_age: 3600e9 }, "deleted"] as const) {
    await using t = await withParking();
    const { down, delivered, deliver } = endpoints("a");
    await using runner = await t.start(deliver);
    await t.send(["z0"]);
    await until(() => delivered.pop());
    if (change === "deleted") await t.jsm.streams.delete("PARKED");
    else await t.jsm.streams.update("PARKED", change);
    await t.send(series("a", 12));
    await until(() => t.codes().length > 0);
    down.clear();
    await t.settled();
    assert.deepEqual([delivered, failuresIn(t.codes())], [series("a", 12), ["PARKING_FAILED"]]);
    assert.deepEqual([runner.stats.parkedKeys, runner.stats.pending], [0, 0]);
  }
});

Deno.test("a purge of a key's subject discards its backlog, and the key goes on", async () => {
  await using t = await withParking();
  const { down, delivered, deliver } = endpoints("a");
  await t.send(series("a", 12));
  await using runner = await t.start(deliver, { backoff: HOUR });
  await until(() => runner.stats.parkedMessages === 12);
  await t.settled();
  await t.jsm.streams.purge("PARKED", { filter: "parked.IN.c.0.k-a" });
  down.clear();
  await t.send(["a12"]);
  await until(() => runner.stats.parkedKeys === 0 && runner.stats.ok === 1);
  assert.deepEqual([delivered, runner.stats.parkedMessages, runner.stats.pending], [["a12"], 0, 0]);
});

Deno.test("a clean stop waits for the parked message that runs, and runs nothing twice", async () => {
  await using t = await withParking();
  const { down, delivered, deliver } = endpoints("a");
  const slow = gate();
  const pipeline = new Pipeline(deliver, tap((_, msg) => msg.string() === "a3" && slow.opened));
  await t.send(series("a", 12));
  const first = await t.start(pipeline);
  await until(() => first.stats.parkedMessages === 12);
  down.clear();
  await until(() => delivered.includes("a3"));
  const stopped = first.stop();
  await until(() => first.stats.state === "stopping");
  slow.open();
  await stopped;
  assert.equal(await t.parkedCount(), 8);
  const { received, ok, failed, pending, parkedKeys } = first.stats;
  assert.deepEqual([received, pending, parkedKeys], [ok + failed, 0, 0]);
  await using _ = await t.start(pipeline);
  await t.drained();
  assert.deepEqual(delivered, series("a", 12));
});

Deno.test("the history of a later parked message is marked as parked too, so no sweep removes it", async () => {
  await using t = await withParking();
  let failing = "a0";
  await t.send(series("a", 12));
  const step = tap((_, msg) => assert.ok(msg.string() !== failing));
  await using runner = await t.start(step, { backoff: HOUR });
  await until(() => runner.stats.parkedMessages === 12);
  failing = "a3";
  await until(async () => (await t.waiting())[0].nextAttempt);
  await (await t.waiting())[0].retryNow();
  const records = async () =>
    (await Array.fromAsync(new HistoryStore(t.store, "IN", "c").list()))
      .map(({ seq, parked }) => `${seq} ${parked}`).join();
  await until(async () => (await records()).startsWith("4 "));
  assert.equal(await records(), "4 true");
});

Deno.test("a message whose copy could not be read back within max_payload is not parked", async () => {
  await using t = await withParking({}, { config: "max_payload: 8000" });
  const { down, delivered, deliver } = endpoints("a");
  const sent = series("a", 12).map((name, at) => name.padEnd(at === 2 ? 6000 : 5000));
  await t.send(sent);
  await using runner = await t.start(deliver);
  await until(() => t.codes().includes("PARKING_FAILED"));
  assert.match(t.errors.map(String).join(), /three quarters of the server's max_payload, 8000/);
  assert.equal(runner.stats.parkedMessages, 2);
  down.clear();
  await t.drained();
  assert.deepEqual(delivered, sent);
});

Deno.test("a key that is parked after its partition's crashes is not suspected of them", async () => {
  await using t = await withParking();
  const membership = { v: 1, partitions: 0, members: [], owners: [null], crashes: { 0: 9 } };
  await t.store.put("mp1-order.IN.c", JSON.stringify(membership));
  const slow = gate();
  let runs = 0;
  const step = tap((_, msg) => {
    if (msg.string() === "a0") {
      return ++runs === 1 ? Promise.reject(new Error("down")) : slow.opened;
    }
  });
  await t.send(series("a", 12));
  await using runner = await t.start(step, { attempts: 3, backoff: HOUR });
  await until(() => runner.stats.parkedMessages === 12);
  await until(async () => (await t.waiting())[0].nextAttempt);
  await (await t.waiting())[0].retryNow();
  await until(() => runs === 2);
  // An isolated run would let nothing start beside it.
  await t.send(["b0"]);
  await until(() => runner.stats.ok === 1).finally(slow.open);
});
