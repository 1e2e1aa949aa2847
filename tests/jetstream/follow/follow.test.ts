import assert from "node:assert/strict";
import { Pipeline, Postponed } from "@msgpipe/msgpipe";
import { follow, type FollowOptions } from "@msgpipe/msgpipe/jetstream";
import { startProxy } from "../../../scripts/proxy.ts";
import { failureOf, gate, until } from "../../support/basics.ts";
import { IN_MEMORY, setUp } from "../../support/nats.ts";
import { upTo, withStream } from "./with_stream.ts";

Deno.test("history comes first, then the live tail, with no acks and nothing left behind", async () => {
  await using t = await withStream();
  await t.send(200);
  const acks = t.collect("$JS.ACK.>");
  await using f = await t.start({}, t.nc, () => Promise.resolve());
  await f.caughtUp;
  assert.deepEqual(f.seen, upTo(200));
  await t.send(3);
  await until(() => f.seen.length === 203);
  const [{ config }] = await t.jsm.consumers.list("IN").next();
  assert.deepEqual([config.durable_name, config.ack_policy, acks], [undefined, "none", []]);
  await f.stop();
  await until(async () => (await t.jsm.streams.info("IN")).state.consumer_count === 0);
  assert.deepEqual([f.stats.state, f.errors], ["stopped", []]);
});

Deno.test("each start gives its own history, and keeps its place over a restart", async () => {
  await using t = await withStream();
  await t.send(3, (n) => `in.${"aba"[n - 1]}`);
  const stored = (await t.stored("IN")).at(-1)!.time.getTime();
  await until(() => Date.now() > stored + 2);
  await t.send(2, (n) => `in.${"ca"[n - 1]}`);
  const cases: [Partial<FollowOptions>, number[]][] = [
    [{ from: "start" }, [1, 2, 3, 4, 5]],
    [{ from: "new" }, []],
    [{ from: "last" }, [5]],
    [{ from: "last", subject: "in.b" }, [2]],
    [{ from: "last", subject: "in.d" }, []],
    [{ from: "lastPerSubject" }, [2, 4, 5]],
    [{ from: "lastPerSubject", subject: "in.d" }, []],
    [{ from: 3 }, [3, 4, 5]],
    [{ from: 6 }, []],
    [{ from: new Date(stored + 2) }, [4, 5]],
    [{ from: new Date(Date.now() + 2), subject: "in.d" }, []],
    [{ subject: "in.b" }, [2]],
  ];
  const all = await Promise.all(cases.map(([options]) => t.start(options)));
  await Promise.all(all.map((f) => f.caughtUp));
  assert.deepEqual(all.map((f) => f.seen), cases.map(([, history]) => history));

  // Paused, they make no new consumer until the later messages are there.
  all.forEach((f) => f.pause());
  await t.server.halt();
  await t.server.start();
  await t.nc.flush().catch(() => {});
  await until(() => t.jsm.streams.info("IN").catch(() => false));
  await t.send(4, (n) => `in.${"bbdd"[n - 1]}`);
  all.forEach((f) => f.resume());
  const expected = cases.map(([{ subject }, history]) => [
    ...history,
    ...subject === "in.b" ? [6, 7] : subject ? [8, 9] : [6, 7, 8, 9],
  ]);
  await until(() => all.every((f, i) => f.seen.at(-1) === expected[i].at(-1)));
  assert.deepEqual(all.map((f) => f.seen), expected);
  await Promise.all(all.map((f) => f.stop()));
});

Deno.test("each message comes once and in order, over cut links and a killed server", async () => {
  await using t = await withStream();
  await using proxy = await startProxy(t.server.url);
  const nc = await t.open({ servers: proxy.url, ignoreClusterUpdates: true });
  await t.send(1000);
  await using f = await t.start({}, nc, async (seq) => {
    if (seq % 170 === 0) proxy.cut();
    if (seq === 500) await t.server.halt("SIGKILL").then(t.server.start);
  });
  await f.caughtUp;
  assert.deepEqual(f.seen, upTo(1000));
  await nc.close();
});

Deno.test("a message that is lost on its way comes again, even if it was the last", async () => {
  await using t = await withStream();
  await using proxy = await startProxy(t.server.url);
  const nc = await t.open({ servers: proxy.url });
  await using f = await t.start({ from: "new" }, nc);
  let losses = 0;
  async function lose(): Promise<void> {
    const before = losses;
    proxy.filter = (text, to) => to === "server" || !text.includes("MSG in.a") || !++losses;
    await t.send(1);
    await until(() => losses > before);
    proxy.filter = undefined;
  }
  await lose();
  await t.send(1);
  await until(() => f.seen.length === 2);
  await lose();
  await until(() => f.seen.length === 3);
  assert.deepEqual(f.seen, [1, 2, 3]);
});

Deno.test("lastPerSubject brings no older message when it is cut off in its history", async () => {
  await using t = await withStream();
  // The oldest subject's last message is the stream's first, so all the older ones lie after it.
  await t.send(150, (n) => `in.early${n}`);
  await t.send(400, (n) => `in.k${n % 200}`);
  const nc = await t.open();
  await using f = await t.start(
    { from: "lastPerSubject" },
    nc,
    (seq) => seq === 9 && nc.reconnect(),
  );
  await f.caughtUp;
  assert.deepEqual(f.seen, [...upTo(150), ...upTo(200, 351)]);
});

Deno.test("a slow pipeline holds back the stream", async () => {
  await using t = await withStream();
  await t.send(2000);
  const { open, opened } = gate();
  await using f = await t.start({ concurrency: 4 }, t.nc, () => opened);
  await until(() => f.stats.inFlight === 4);
  const consumer = async () => (await t.jsm.consumers.list("IN").next())[0];
  await until(async () => (await consumer()).num_waiting === 0);
  assert.equal((await consumer()).delivered.consumer_seq, 50);
  open();
  await f.caughtUp;
  assert.equal(f.seen.length, 2000);
});

Deno.test("a postponed message keeps its place, and holds up caughtUp", async () => {
  await using t = await withStream();
  await t.send(3);
  const postponed = new Set([1, 3]);
  await using f = await t.start({}, t.nc, (seq) => {
    if (postponed.delete(seq)) throw new Postponed(5);
  });
  await f.caughtUp;
  assert.deepEqual([f.seen, f.errors], [[1, 2, 3], []]);
});

Deno.test("a failure goes to onError and the rest go on, also past a deleted consumer", async () => {
  await using t = await withStream();
  await t.send(3);
  await using f = await t.start({}, t.nc, (seq) => assert.notEqual(seq, 2));
  await f.caughtUp;
  const [{ name }] = await t.jsm.consumers.list("IN").next();
  await t.jsm.consumers.delete("IN", name);
  await t.send(1);
  await until(() => f.seen.length === 3);
  assert.deepEqual([f.seen, f.errors.length, f.stats.failed], [[1, 3, 4], 1, 1]);
});

Deno.test("caughtUp resolves when the rest of the history is purged, and rejects on a stop", async () => {
  await using t = await withStream();
  await t.send(200);
  const { open, opened } = gate();
  await using purged = await t.start({}, t.nc, () => opened);
  await using stopped = await t.start({}, t.nc, () => opened);
  await until(() => purged.stats.inFlight + stopped.stats.inFlight === 2);
  await stopped.stop({ timeoutMs: 0 });
  assert.match((await failureOf(stopped.caughtUp)).message, /stopped before it caught up/);
  await t.jsm.streams.purge("IN");
  open();
  await purged.caughtUp;
  assert.deepEqual(purged.seen, upTo(purged.seen.length));
});

Deno.test("a stream that is deleted, or recreated, ends the runner with the cause", async () => {
  await using t = await withStream();
  await t.send(2);
  const [deleted, renewed] = [await t.start(), await t.start()];
  await Promise.all([deleted.caughtUp, renewed.caughtUp]);
  renewed.pause();
  await t.jsm.streams.delete("IN");
  assert.match((await failureOf(deleted.done)).message, /there is no stream "IN"/);
  await t.addStream("IN", IN_MEMORY);
  renewed.resume();
  assert.match((await failureOf(renewed.done)).message, /it was made anew/);
});

Deno.test("a connection that may not pull ends the runner with the cause", async () => {
  const permissions = `{ publish: { deny: "$JS.API.CONSUMER.MSG.NEXT.>" } }`;
  const config = `authorization { users: [{ user: a, password: b, permissions: ${permissions} }] }`;
  await using t = await setUp({ config }, { user: "a", pass: "b" });
  await t.addStream("IN");
  await t.js.publish("in.a");
  const { caughtUp } = await follow(t.nc, new Pipeline(), { stream: "IN", onError() {} });
  await assert.rejects(caughtUp, /Permissions Violation for Publish/);
});

Deno.test("options that cannot work are refused", async () => {
  await using t = await withStream();
  await assert.rejects(t.start({ stream: "NONE" }), { code: "STREAM_NOT_FOUND" });
  await assert.rejects(t.start({ subject: "a b" }), /follow: subject must/);
  for (const from of [0, 1.5, "first", new Date(NaN)]) {
    await assert.rejects(t.start({ from: from as number }), /follow: from must/);
  }
});
