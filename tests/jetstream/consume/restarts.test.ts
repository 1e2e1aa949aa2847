// What a message keeps when its workers stop, crash or run out of deliveries.

import assert from "node:assert/strict";
import { Kvm } from "@nats-io/kv";
import { Postponed } from "@msgpipe/msgpipe";
import { tap } from "@msgpipe/msgpipe/steps";
import { HistoryStore } from "../../../src/jetstream/consume/history_store.ts";
import { never, until } from "../../support/basics.ts";
import { Down, isDown, lasting, numbered, reported } from "../doubts.ts";
import { withPartitions } from "../ordered/support.ts";
import { ackWait, withStreams } from "../streams.ts";

const HOUR = 3_600_000;

/** Workers with a bucket of either kind. After a crash, the next has the messages in a second or two. */
async function withBucket(kind: string) {
  const t = await withPartitions(1);
  const histories = new HistoryStore(t.store, "IN", "c");
  return {
    ...t,
    histories,
    records: () => histories.readPage(0),
    async start(...[step, options, nc = t.nc]: Parameters<typeof t.start>) {
      const store = await new Kvm(nc).open("leases");
      const own = kind === "ordered"
        ? { leaseMs: 2000, ack_wait: 2e9 }
        : { ...ackWait(2000), ordered: undefined, outage: { store, isDown } };
      return t.start(step, { ...own, ...options }, nc);
    },
  };
}

for (const kind of ["ordered", "outage.store"]) {
  Deno.test(`with ${kind}, a message runs at the times of its schedule, however often workers stop`, async () => {
    await using t = await withBucket(kind);
    await t.send("a0");
    const times: number[] = [];
    const step = tap(() => {
      if (times.push(Date.now()) === 2) throw new Postponed(700);
      throw new Error("no");
    });
    const options = { attempts: 4, backoff: [10, 900, 1100] };
    let stops = 0;
    for (let dead = 0; dead === 0; stops++) {
      const runner = await t.start(step, options);
      await until(() => runner.stats.received > 0);
      await runner.stop();
      dead = runner.stats.dead;
    }
    assert.deepEqual([times.length, await t.texts("DEAD"), await t.records()], [5, ["a0"], []]);
    const waits = times.slice(1).map((time, at) => time - times[at]);
    assert.ok([10, 700, 900, 1100].every((ms, at) => waits[at] >= ms - 2), `${waits}`);
    assert.ok(stops >= 3, `${stops} stops`);
  });

  Deno.test(`with ${kind}, a wait of an hour outlasts a crash, until a retry is asked for`, async () => {
    await using t = await withBucket(kind);
    await t.send("a0");
    let runs = 0;
    const step = tap(() => Promise.reject(new Error(`run ${++runs} `.padEnd(9999, "."))));
    const options = { attempts: 3, backoff: [1, HOUR] };
    const nc = await t.open();
    const crashed = await t.start(step, options, nc);
    await until(async () => (await t.records()).length > 0);
    await nc.close();
    await crashed.done.catch(() => {});
    const [{ key, failures, wait }] = await t.records();
    assert.deepEqual([key, failures, wait!.error], ["in.0.a", 2, "run 2 ".padEnd(256, ".")]);

    await using runner = await t.start(step, options);
    await until(() => runner.stats.pending === 1);
    await t.send("a1");
    await until(() => runner.stats.pending === 2);
    assert.equal(runs, 2);
    assert.deepEqual([await t.histories.requestRetry(1), await t.histories.requestRetry(9)], [
      true,
      false,
    ]);
    await until(() => runner.stats.dead === 1);
    assert.match((await t.stored("DEAD"))[0].header.get("Msgpipe-Error"), /^run 3 /);
  });

  Deno.test(`with ${kind}, a short retry writes nothing, and a removed message's record goes`, async () => {
    await using t = await withBucket(kind);
    const writes = t.collect("$KV.leases.mp1-order.IN.c.history.>");
    let runs = 0;
    const step = tap((_, msg) => {
      if (msg.string() === "b0") throw new Postponed(HOUR);
      if (++runs < 3) throw new Error("no");
    });
    await using runner = await t.start(step);
    await t.send("a0");
    await until(() => runner.stats.ok === 1);
    await t.send("b0");
    await until(async () => (await t.records()).length > 0);
    await t.jsm.streams.deleteMessage("IN", 2);
    await until(async () => (await t.records()).length === 0, 30_000);
    await t.nc.flush();
    assert.equal(writes.length, 2);
  });

  Deno.test(`with ${kind}, the message that crashes three isolated runs is the only dead letter`, async () => {
    await using t = await withBucket(kind);
    await t.send("p0 a0 b0");
    const quick = kind === "ordered" ? { leaseMs: 1000, ack_wait: 0.5e9 } : ackWait(300);
    let [crashes, isOver] = [0, false];
    while (!isOver) {
      const nc = await t.open();
      const step = tap((_, msg) =>
        msg.string() === "p0"
          ? (crashes++, nc.flush().then(() => nc.close()).then(never))
          : lasting(50)
      );
      const runner = await t.start(step, { ...quick, attempts: 1 }, nc);
      await until(async () => nc.isClosed() || (isOver = (await t.texts("DEAD")).length > 0));
      if (isOver) await t.settled();
      await runner.stop();
    }
    assert.deepEqual([crashes, await t.texts("DEAD"), await t.records()], [4, ["p0"], []]);
  });
}

Deno.test("restarts in an outage that use up max_deliver end in dead letters, as the start says", async () => {
  await using t = await withStreams();
  await t.send(...numbered("", 5));
  const consumer = { durable_name: "c", max_deliver: 6 };
  const options = { consumer, attempts: 2, outage: { isDown }, concurrency: 8 };
  for (let starts = 1; starts <= 6; starts++) {
    await using runner = await t.start(tap(() => Promise.reject(new Down())), options);
    await until(async () => {
      const { delivered } = await t.jsm.consumers.info("IN", "c");
      return delivered.consumer_seq === 5 * starts && runner.stats.failed >= 5;
    });
  }
  await t.settled();
  const errors = (await t.stored("DEAD")).map(({ header }) => header.get("Msgpipe-Error"));
  assert.deepEqual(errors.map((text) => /max_deliver of 6/.test(text)), Array(5).fill(true));
  assert.match(reported(t, "MAX_DELIVER_SET")[0].message, /becomes a dead letter unprocessed/);
});

Deno.test("with no dead letters, a message runs on its last delivery, and the start says that it may be stranded", async () => {
  await using t = await withStreams();
  await t.send("x");
  const consumer = { durable_name: "c", max_deliver: 5 };
  const options = { consumer, attempts: 1, outage: { isDown }, deadLetter: false } as const;
  for (let starts = 1; starts <= 5; starts++) {
    const step = tap(() => starts < 5 && Promise.reject(new Down()));
    await using runner = await t.start(step, options);
    await until(() => starts < 5 ? runner.stats.failed : runner.stats.ok);
  }
  assert.match(reported(t, "MAX_DELIVER_SET")[0].message, /stays in its stream; set max_deliver/);
});

Deno.test("with ordered, a step that blocks the event loop past the lease ends in a dead letter", async () => {
  await using t = await withPartitions(1);
  await t.send("a0 a1");
  let blocks = 0;
  const step = tap((_, msg) => {
    if (msg.string() !== "a0") return;
    blocks++;
    Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 1100);
  });
  await using _ = await t.start(step, { attempts: 1, leaseMs: 1000, ack_wait: 1e9 });
  await t.settled(60_000);
  const dead = await t.stored("DEAD");
  assert.deepEqual([dead.map((one) => one.string()), blocks], [["a0"], 4]);
  assert.match(dead[0].header.get("Msgpipe-Error"), /blocks the event loop .* worker thread/);
});

for (const limits of [{ max_bytes: 65_536, history: 5 }, { maxValueSize: 1024 }]) {
  Deno.test(`histories stay within a bucket with ${Object.keys(limits)}, and crashes are kept`, async () => {
    await using t = await withStreams();
    const bucket = await new Kvm(t.nc).create("small", limits);
    let reports = 0;
    const histories = new HistoryStore(bucket, "IN", "c", () => reports++);
    const record = {
      storedAt: 1,
      consumer: "c",
      deliveries: 1,
      uncounted: 1,
      failures: 0,
      waits: 0,
    };
    await Promise.all(
      Array.from(
        { length: 1000 },
        (_, seq) => histories.change(seq, () => ({ ...record, seq, crashes: seq === 31 ? 1 : 0 })),
      ),
    );
    assert.equal((await histories.readPage(0))[0].seq, 31);
    assert.ok(reports > 0);
    if (limits.max_bytes) assert.ok((await bucket.status()).size <= limits.max_bytes / 4);
  });
}

Deno.test("messages still run after max_deliver is lowered to 1 under a running worker", async () => {
  await using t = await withStreams();
  const monitors = t.collect("$JS.API.CONSUMER.INFO.IN.c");
  let isHeld = true;
  await using runner = await t.start(tap(() => until(() => !isHeld)), ackWait(400));
  await t.send("x");
  await until(() => runner.stats.inFlight === 1);
  await t.jsm.consumers.update("IN", "c", { max_deliver: 1 });
  // The worker has read the answer to one question by the time that it asks the next.
  const asked = monitors.length;
  await until(() => monitors.length > asked + 1);
  isHeld = false;
  await t.send("y");
  await until(() => runner.stats.ok + runner.stats.dead === 2);
  assert.equal(runner.stats.dead, 0);
});
