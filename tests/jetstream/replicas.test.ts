// What only a cluster does: a replica that is far behind answers reads, and a write takes time.

import assert from "node:assert/strict";
import { Kvm } from "@nats-io/kv";
import { Objm } from "@nats-io/obj";
import { consume, deadLetters, persist, type StoredLetter } from "@msgpipe/msgpipe/jetstream";
import { offload, restore, tap } from "@msgpipe/msgpipe/steps";
import { readEntry, writeEntry } from "../../src/jetstream/bucket_entry.ts";
import { message, until } from "../support/basics.ts";
import { addDeadLetters, numbered } from "../support/dead_letters.ts";
import { setUp, testSince } from "../support/nats.ts";
import { followIn, upTo } from "./follow/with_stream.ts";

type SetUp = Awaited<ReturnType<typeof setUp>>;

/** Repeats `start` until its consumer is on the client's server. The server chooses at random. */
async function onOwnServer<T>(
  t: SetUp,
  stream: string,
  start: () => Promise<T>,
  end: (started: T) => unknown,
): Promise<T> {
  for (;;) {
    const started = await start();
    const [consumer] = await t.jsm.consumers.list(stream).next();
    if (consumer.cluster!.leader === t.nc.info!.server_name) return started;
    await end(started);
  }
}

testSince("2.11", "the worker's entries are read from the leader", async () => {
  await using t = await setUp({ production: true });
  const store = await new Kvm(t.nc).create("leases");
  let revision: number | undefined;
  for (const beat of upTo(30)) {
    revision = await writeEntry(store, "key", { beat }, revision);
    assert.deepEqual(await readEntry(store, "key"), { value: { v: 1, beat }, revision });
  }
});

testSince(
  "2.11",
  "follow is not caught up while its replica lacks some of the history",
  async () => {
    await using t = await setUp({ production: true });
    await t.addStream("IN");
    await t.js.publish("in.a");
    await until(async () =>
      (await t.jsm.streams.info("IN")).cluster!.replicas!.every((r) => r.current)
    );
    for (const [from, expected] of [["start", [1, 2, 3]], ["last", [5]]] as const) {
      t.server.holdReplication!(true);
      for (const _ of [1, 2]) await t.js.publish("in.a");
      await using f = await onOwnServer(t, "IN", () => followIn(t.nc, { from }), (f) => f.stop());
      const seenThen = f.caughtUp.then(() => [...f.seen]);
      if (from === "start") await until(() => f.seen.length > 0);
      t.server.holdReplication!(false);
      assert.deepEqual(await seenThen, expected);
    }
  },
);

testSince(
  "2.11",
  "a dead letter that only a lagging replica still has is not redriven",
  async () => {
    await using t = await setUp({ production: true });
    for (const name of ["IN", "DEAD"]) await t.addStream(name);
    await t.jsm.consumers.add("IN", { durable_name: "c", ack_policy: "explicit" });
    await addDeadLetters(t.nc, numbered(1500));
    await until(async () =>
      (await t.jsm.streams.info("DEAD")).cluster!.replicas!.every((r) => r.current)
    );
    t.server.holdReplication!(true);
    await t.jsm.streams.deleteMessage("DEAD", 2);
    const { dead } = await onOwnServer(t, "DEAD", async () => {
      const dead = deadLetters(t.nc, { stream: "DEAD" })[Symbol.asyncIterator]();
      await dead.next();
      return { dead };
    }, ({ dead }) => dead.return!());
    const removed = (await dead.next()).value as StoredLetter;
    assert.equal(removed.id, 2);
    assert.equal(await removed.redrive(), false);
    assert.deepEqual(await t.stored("IN"), []);
    await dead.return!();
  },
);

testSince("2.11", "a duplicate whose original is still being replicated is confirmed", async () => {
  await using t = await setUp({ production: true });
  await t.addStream("OUT");
  const step = persist(t.nc, "out.a", { id: (_, msg) => msg.string() });
  await Promise.all([..."aaabbb"].map((id) => step(message(id))));
  assert.deepEqual((await t.stored("OUT")).map((msg) => msg.string()), ["a", "b"]);
});

testSince("2.11", "a partition is not drained while its replica lacks a message", async () => {
  await using t = await setUp({ production: true });
  await t.addStream("IN");
  const store = await new Kvm(t.nc).create("leases");
  const start = (partitions: number) =>
    consume(t.nc, tap(() => {}), {
      stream: "IN",
      consumer: { durable_name: "c", filter_subject: "in.{partition}.>" },
      deadLetter: false,
      ordered: { store, partitions },
    });
  const first = await start(1);
  await until(() => first.stats.partitions!.length);
  await first.stop();
  const here = t.nc.info!.server_name;
  // A consumer with one replica is put on any server. That takes no election, which may last long.
  const { config } = await t.jsm.consumers.info("IN", "c-0");
  await until(async () => {
    await t.jsm.consumers.delete("IN", "c-0");
    const { cluster } = await t.jsm.consumers.add("IN", { ...config, num_replicas: 1 });
    return cluster?.leader === here;
  }, 120_000);
  t.server.holdReplication!(true);
  await t.js.publish("in.0.a");
  await assert.rejects(start(2), { message: /with the old count first/ });
});

testSince("2.11", "an object is restored although one replica lacks it", async () => {
  await using t = await setUp({ production: true });
  const store = await new Objm(t.nc).create("files");
  t.server.holdReplication!(true);
  const data = new Uint8Array(2_000_000).map((_, at) => at % 251);
  const reference = await offload({ store })(message(data));
  assert.deepEqual((await restore({ store })(reference)).data, data);
});
