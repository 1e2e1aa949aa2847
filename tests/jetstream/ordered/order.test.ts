import assert from "node:assert/strict";
import { fileURLToPath } from "node:url";
import { Pipeline, Postponed } from "@msgpipe/msgpipe";
import { persist, redrive } from "@msgpipe/msgpipe/jetstream";
import { batch, tap, text, timeout } from "@msgpipe/msgpipe/steps";
import { background } from "../../../scripts/commands.ts";
import { startProxy } from "../../../scripts/proxy.ts";
import { gate, turn, until } from "../../support/basics.ts";
import { trackTimers } from "../../support/timers.ts";
import { runsOf, withPartitions } from "./support.ts";

const series = (keys: string, count: number) =>
  Array.from({ length: count }, (_, n) => [...keys].map((key) => key + n)).flat().join(" ");

/** A pipeline that lists its runs, and then calls `work`. */
function recording(work: (name: string) => unknown = () => {}, runs: string[] = []) {
  return { runs, pipeline: new Pipeline(text(), tap((name) => (runs.push(name), work(name)))) };
}

for (const [what, error] of [["fails", new Error("down")], ["is postponed", new Postponed(5)]]) {
  Deno.test(`a message that ${what} holds up its own key, and no other`, async () => {
    await using t = await withPartitions(1);
    await t.send(series("ab", 100));
    let stuck = true;
    const { runs, pipeline } = recording((name) => stuck && name === "a1" && Promise.reject(error));
    await using runner = await t.start(pipeline, { attempts: Infinity, backoff: 5 });
    await until(() => runs.includes("b99"));
    assert.match(runsOf("a", runs), /^a0( a1)+$/);
    stuck = false;
    await t.settled();
    assert.equal(runsOf("a", [...new Set(runs)]), series("a", 100));
    assert.equal(runner.stats.ok, 200);
  });
}

Deno.test("a key goes on after its dead letter, which redrive brings back at the end", async () => {
  await using t = await withPartitions(3);
  await t.send("a0 a1 a2");
  let broken = true;
  const { runs, pipeline } = recording((name) => assert.ok(!broken || name !== "a1"));
  await using _ = await t.start(pipeline, { attempts: 2 });
  await t.settled();
  broken = false;
  assert.equal((await redrive(t.nc, { stream: "DEAD" })).sent, 1);
  await t.settled();
  assert.equal(runs.join(" "), "a0 a1 a1 a2 a1");
});

Deno.test("a key waits while its dead letter cannot be stored", async () => {
  await using t = await withPartitions(1);
  const { runs, pipeline } = recording((name) => assert.notEqual(name, "a0"));
  await using _ = await t.start(pipeline, { attempts: 1 });
  await t.jsm.streams.delete("DEAD");
  await t.send("a0 a1 b0");
  await until(() => runs.includes("b0") && /not stored/.test(t.errors.join()));
  assert.equal(runsOf("a", runs), "a0");
  await t.addStream("DEAD");
  await t.settled();
  assert.deepEqual([runsOf("a", runs), await t.texts("DEAD")], ["a0 a1", ["a0"]]);
});

Deno.test("an attempt that timed out ends before the next of its key begins", async () => {
  await using t = await withPartitions(1);
  await t.send("a0 a1");
  const slow = gate();
  const { runs, pipeline } = recording(() => slow.opened);
  await using runner = await t.start(timeout(pipeline, 20));
  await until(() => runner.stats.failed);
  await t.send("b0");
  await until(() => runs.includes("b0"));
  assert.equal(runsOf("a", runs), "a0");
  slow.open();
  await t.settled();
  assert.equal(runsOf("a", runs), "a0 a0 a1");
});

Deno.test("with no key and no partitions, one process runs all in order and the other stands by", async () => {
  await using t = await withPartitions(1);
  const options = {
    consumer: { durable_name: "c", ack_wait: 3600e9 },
    ordered: { store: t.store, leaseMs: 60_000 },
    key: undefined,
  };
  const { runs, pipeline } = recording(turn);
  const first = await t.start(pipeline, options);
  await until(() => first.stats.partitions!.length);
  await using second = await t.start(pipeline, options);
  await t.send(series("abc", 100));
  assert.deepEqual([first.stats.partitions, second.stats.partitions], [[0], []]);
  await first.stop();
  await t.send("z0");
  await t.settled();
  assert.equal(runs.join(" "), `${series("abc", 100)} z0`);
});

Deno.test("processes share the partitions evenly as they come and go, and order holds", async () => {
  await using t = await withPartitions(7);
  using timers = trackTimers();
  const keys = "abcdefghijklmnop";
  const { runs, pipeline } = recording(() => new Promise((resolve) => setTimeout(resolve, 2)));
  const runners: Awaited<ReturnType<typeof t.start>>[] = [];
  const shared = (shares: string) =>
    until(() => runners.map(({ stats }) => stats.partitions!.length).sort().join("") === shares);
  const sending = t.send(series(keys, 150));
  for (const shares of ["7", "34", "223"]) {
    runners.push(await t.start(pipeline, {}, await t.open()));
    await shared(shares);
  }
  assert.deepEqual(runners.flatMap(({ stats }) => stats.partitions!).sort(), [0, 1, 2, 3, 4, 5, 6]);
  for (const shares of ["34", "7"]) {
    await runners.shift()!.stop();
    await shared(shares);
  }
  await sending;
  await t.settled();
  await runners[0].stop();
  for (const key of keys) assert.equal(runsOf(key, runs), series(key, 150));
  assert.deepEqual([t.errors, timers.live.size], [[], 0]);
});

Deno.test("a message that is lost on its way is run before the later ones of its key", async () => {
  await using t = await withPartitions(1);
  await using proxy = await startProxy(t.server.url);
  const { runs, pipeline } = recording();
  await using _ = await t.start(
    pipeline,
    { ack_wait: 500e6 },
    await t.open({ servers: proxy.url }),
  );
  await t.send("a0");
  await t.settled();
  proxy.filter = (text) => !text.includes("a1\r\n") || (proxy.filter = undefined, false);
  await t.send("a1");
  await until(() => !proxy.filter);
  await t.send("a2 a3");
  await t.settled();
  assert.equal(runs.join(" "), "a0 a1 a2 a3");
});

Deno.test("a lost ack brings no older message back after a newer one", async () => {
  await using t = await withPartitions(1);
  await using proxy = await startProxy(t.server.url);
  const { runs, pipeline } = recording();
  await using _ = await t.start(
    pipeline,
    { ack_wait: 500e6 },
    await t.open({ servers: proxy.url }),
  );
  proxy.filter = (text) => !text.includes("+ACK") || (proxy.filter = undefined, proxy.cut(), false);
  await t.send("a0 a1 a2");
  await t.settled();
  assert.deepEqual([proxy.filter, runs.join(" ")], [undefined, "a0 a1 a2"]);
});

Deno.test("an owner that is cut off aborts its work before another takes over", async () => {
  await using t = await withPartitions(1);
  await using proxy = await startProxy(t.server.url);
  const events: string[] = [];
  const options = { leaseMs: 1500, ack_wait: 500e6 };
  const hang = tap((_, msg) => {
    events.push(`first starts ${msg.string()}`);
    return new Promise((_, fail) => msg.signal.onabort = () => fail(events.push("first aborts")));
  });
  const first = await t.start(hang, options, await t.open({ servers: proxy.url }));
  await t.send("a0 a1");
  await until(() => events.length);
  await using _ = await t.start(tap((_, msg) => events.push(`second ${msg.string()}`)), options);
  proxy.filter = () => false;
  await t.settled();
  assert.deepEqual(events, ["first starts a0", "first aborts", "second a0", "second a1"]);
  assert.deepEqual(first.stats.partitions, []);
  proxy.filter = undefined;
  proxy.cut();
  await first.stop();
});

Deno.test("an outage, a pause and a batch all keep the order", async () => {
  await using t = await withPartitions(2);
  const keys = "abcdefghijklmnop";
  await t.send(series(keys, 10));
  let down = true;
  const written: string[] = [];
  const write = batch((msgs) => {
    assert.ok(!down);
    written.push(...msgs.map((msg) => msg.string()));
  }, { size: 4, ms: 1 });
  await using runner = await t.start(new Pipeline(write, persist(t.nc, "out.a")), {
    outage: { backoff: 1 },
    attempts: 2,
    backoff: 100,
  });
  await until(() => runner.stats.outage && runner.stats.failed > 100);
  runner.pause();
  await until(() => runner.stats.inFlight === 0);
  down = false;
  await t.send("z0");
  assert.deepEqual(written, []);
  runner.resume();
  await t.settled();
  const stored = await t.texts("OUT");
  for (const key of keys) {
    assert.deepEqual([runsOf(key, written), runsOf(key, stored)], Array(2).fill(series(key, 10)));
  }
});

Deno.test("a message that crashes its owners becomes a dead letter, and no neighbour does", async () => {
  await using t = await withPartitions(1);
  await t.send("a0 b0 a-poison b1 a2 b-poison a3 b3");
  const script = fileURLToPath(new URL("crashing_owner.ts", import.meta.url));
  const settled = t.jsm.consumers.add("IN", {
    durable_name: "c",
    ack_policy: "explicit",
    ack_wait: 300e6,
  })
    // Some ten processes start one after another, which a busy machine makes slow.
    .then(() => t.settled(180_000)).then(() => true);
  for (let over = false; !over;) {
    await using owner = background(Deno.execPath(), { args: ["run", "-A", script, t.server.url] });
    over = await Promise.race([settled, owner.child.status.then(() => false)]);
  }
  const stored = await t.texts("OUT");
  assert.deepEqual(await t.texts("DEAD"), ["a-poison", "b-poison"]);
  assert.deepEqual([runsOf("a", stored), runsOf("b", stored)], ["a0 a2 a3", "b0 b1 b3"]);
});

Deno.test("a slow message with many behind it holds up no other key", async () => {
  await using t = await withPartitions(1);
  await t.send(`${series("a", 60)} b0`);
  const slow = gate();
  const { runs, pipeline } = recording((name) => name === "a0" && slow.opened);
  await using _ = await t.start(pipeline);
  await until(() => runs.includes("b0")).finally(slow.open);
  assert.deepEqual(runs.slice(0, 2), ["a0", "b0"]);
});

Deno.test("a held message that the stream has removed does not stand in for a lost one", async () => {
  await using t = await withPartitions(1);
  await using proxy = await startProxy(t.server.url);
  const { runs, pipeline } = recording((name) =>
    name === "a0" && Promise.reject(new Postponed(50))
  );
  await using _ = await t.start(pipeline, { ack_wait: 2e9 }, await t.open({ servers: proxy.url }));
  await t.send("a0 a1");
  await until(() => runs.length > 1);
  await t.jsm.streams.deleteMessage("IN", 2);
  proxy.filter = (text) => !text.includes("b0\r\n") || (proxy.filter = undefined, false);
  await t.send("b0");
  await until(() => !proxy.filter);
  await t.send("b1");
  await until(() => runs.includes("b0") && runs.includes("b1"));
  assert.equal(runsOf("b", runs), "b0 b1");
});

Deno.test("a reconnect that loses nothing does not wait for a long job", async () => {
  await using t = await withPartitions(1);
  await using proxy = await startProxy(t.server.url);
  const slow = gate();
  const { runs, pipeline } = recording((name) => name === "a0" && slow.opened);
  const nc = await t.open({ servers: proxy.url });
  const pulls = t.collect("$JS.API.CONSUMER.MSG.NEXT.>");
  const inboxes = () => new Set(pulls.map(({ reply }) => reply!.replace(/\.\d+$/, ""))).size;
  await using runner = await t.start(pipeline, {}, nc);
  await t.send("a0 a1");
  await until(() => runner.stats.received === 2);
  proxy.cut();
  // A message that is sent just as the worker leaves its old inbox would be lost on the way.
  await until(() => runner.stats.received > 2 && inboxes() > 1);
  await t.send("b0");
  await until(() => runs.includes("b0")).finally(slow.open);
  await t.settled();
  assert.deepEqual(runs, ["a0", "b0", "a1"]);
});

Deno.test("a handover waits for work that timed out and still runs", async () => {
  await using t = await withPartitions(1);
  const slow = gate();
  const writes: string[] = [];
  const late = tap((_, msg) => slow.opened.then(() => writes.push(`first ${msg.string()}`)));
  const first = await t.start(timeout(late, 10));
  await t.send("a0 a1");
  await until(() => first.stats.failed);
  await using _ = await t.start(tap((_, msg) => writes.push(`second ${msg.string()}`)));
  const stopped = first.stop();
  // The other process reads the membership several times meanwhile.
  const reads = t.collect("$JS.API.>");
  await until(() => reads.length > 20 || writes.length).finally(slow.open);
  await Promise.all([stopped, t.settled()]);
  assert.deepEqual(writes, ["first a0", "second a0", "second a1"]);
});
