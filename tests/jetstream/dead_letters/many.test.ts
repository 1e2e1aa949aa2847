// Streams with enough dead letters to be read in pages and sent back many at a time.

import assert from "node:assert/strict";
import { jetstreamManager } from "@nats-io/jetstream";
import type { NatsConnection } from "@nats-io/nats-core";
import { deadLetters, redrive } from "@msgpipe/msgpipe/jetstream";
import { startProxy } from "../../../scripts/proxy.ts";
import { addDeadLetters, numbered, numbers } from "../../support/dead_letters.ts";
import { type Streams, withStreams } from "../streams.ts";

async function idsOf(nc: NatsConnection, deadLetter?: string): Promise<string[]> {
  return (await Array.fromAsync(
    deadLetters(nc, { stream: "DEAD", deadLetter }),
    ({ id }) => `${id}`,
  ));
}

async function fill(t: Streams, count: number): Promise<void> {
  await t.jsm.consumers.add("IN", { durable_name: "c", ack_policy: "explicit" });
  await addDeadLetters(t.nc, numbered(count));
}

const consumersOfDead = async (t: Streams) =>
  (await t.jsm.streams.info("DEAD")).state.consumer_count;

Deno.test("listing takes a request for each page, and leaves no consumer behind", async () => {
  await using t = await withStreams();
  await fill(t, 2500);
  const before = t.nc.stats().outMsgs;
  assert.deepEqual(await idsOf(t.nc), numbers(2500));
  assert.ok(t.nc.stats().outMsgs - before < 10);
  for await (const _ of deadLetters(t.nc, { stream: "DEAD" })) {
    assert.equal(await consumersOfDead(t), 1);
    break;
  }
  assert.equal(await consumersOfDead(t), 0);
});

Deno.test("a page of large dead letters is bounded in bytes", async () => {
  await using t = await withStreams();
  for (let i = 0; i < 12; i++) {
    await addDeadLetters(t.nc, Array(10).fill({ data: "x".repeat(200_000) }));
  }
  const before = t.nc.stats().inBytes;
  const listed = deadLetters(t.nc, { stream: "DEAD" });
  await listed.next();
  await t.nc.flush();
  assert.ok(t.nc.stats().inBytes - before < 9 * 2 ** 20);
  assert.equal((await Array.fromAsync(listed, ({ id }) => id)).length, 119);
});

Deno.test("dead letters that come during a reading are left for the next", async () => {
  await using t = await withStreams();
  // Two pages are asked for at once, so only a third can hold a dead letter that came later.
  await fill(t, 2500);
  const before = t.nc.stats().outMsgs;
  const ids = [];
  for await (const { id } of deadLetters(t.nc, { stream: "DEAD" })) {
    if (ids.push(`${id}`) === 1) await addDeadLetters(t.nc, numbered(5));
  }
  assert.deepEqual(ids, numbers(2500));
  // The last dead letter came in a page too: the five are all that was sent beside the paging.
  assert.equal(t.nc.stats().outMsgs - before - 5, 6);
});

Deno.test("no dead letter is missed or repeated when the reading's consumer is removed", async () => {
  await using t = await withStreams();
  await fill(t, 1500);
  const ids = [];
  for await (const { id } of deadLetters(t.nc, { stream: "DEAD", jetstream: { timeout: 2000 } })) {
    if (ids.push(`${id}`) > 1) continue;
    for await (const consumer of t.jsm.consumers.list("DEAD")) {
      await t.jsm.consumers.delete("DEAD", consumer.name);
    }
  }
  assert.deepEqual(ids, numbers(1500));
});

Deno.test("no dead letter is missed when a page is lost with the connection", async () => {
  await using t = await withStreams();
  await fill(t, 2500);
  await using proxy = await startProxy(t.server.url);
  const nc = await t.open({ servers: proxy.url });
  let cuts = 0;
  proxy.filter = (text, to) => {
    if (to !== "client" || !/\r\n\r\n15\d\d\r\n/.test(text) || cuts++ > 0) return true;
    proxy.cut();
    return false;
  };
  const listed = deadLetters(nc, { stream: "DEAD", jetstream: { timeout: 2000 } });
  assert.deepEqual(await Array.fromAsync(listed, ({ id }) => `${id}`), numbers(2500));
  assert.ok(cuts > 0);
  await nc.close();
});

for (const retention of ["limits", "workqueue", "interest"] as const) {
  Deno.test(`a stream with ${retention} retention is listed unharmed, and sent back in order`, async () => {
    await using t = await withStreams();
    await t.jsm.streams.delete("DEAD");
    await t.addStream("DEAD", { retention });
    if (retention === "interest") {
      await t.jsm.consumers.add("DEAD", { durable_name: "keeper", ack_policy: "explicit" });
    }
    await fill(t, 300);
    await addDeadLetters(t.nc, [{ data: "other", subject: "dead.other" }, { data: "301" }]);
    assert.deepEqual(await idsOf(t.nc), numbers(302));
    assert.deepEqual(await idsOf(t.nc, "dead.other"), ["301"]);
    const result = await redrive(t.nc, { stream: "DEAD", deadLetter: "dead.in" });
    assert.deepEqual(result, { sent: 301, skipped: 0, failed: 0 });
    assert.deepEqual([await t.texts("IN"), await t.texts("DEAD")], [numbers(301), ["other"]]);
  });
}

Deno.test("two runs at once duplicate nothing, however each reads the stream", async () => {
  await using t = await withStreams();
  await t.jsm.streams.delete("DEAD");
  await t.addStream("DEAD", { max_consumers: 1 });
  await fill(t, 1500);
  // This run reads through a consumer. The other is refused one, and asks for each message.
  const paged = deadLetters(t.nc, { stream: "DEAD" });
  const { value: first } = await paged.next();
  const other = redrive(await t.open(), { stream: "DEAD" });
  await first!.redrive();
  for await (const dead of paged) await dead.redrive();
  assert.equal((await other).failed, 0);
  assert.deepEqual([await t.texts("IN"), await t.stored("DEAD")], [numbers(1500), []]);
});

Deno.test("a dead letter that fits only with fewer headers is not overtaken", async () => {
  await using t = await withStreams();
  await t.jsm.streams.update("IN", { max_msg_size: 1000 });
  await t.jsm.consumers.add("IN", { durable_name: "c", ack_policy: "explicit" });
  const payloads = numbers(20).map((text, i) => i % 2 ? text : text.padEnd(990, "."));
  await addDeadLetters(t.nc, payloads.map((data) => ({ data })));
  assert.equal((await redrive(t.nc, { stream: "DEAD" })).sent, 20);
  assert.deepEqual(await t.texts("IN"), payloads);
});

Deno.test("when the server falls silent, the waiting dead letters fail together, and none is lost", async () => {
  await using t = await withStreams();
  await fill(t, 200);
  await using proxy = await startProxy(t.server.url);
  const nc = await t.open({ servers: proxy.url });
  let lookUps = 0;
  proxy.filter = (text) => !text.includes("CONSUMER.INFO.IN.c") || ++lookUps > 20;
  const options = { stream: "DEAD", jetstream: { timeout: 2000 }, onError() {} };
  const { sent, failed } = await redrive(nc, options);
  assert.ok(lookUps < 20, `${lookUps} look-ups`);
  assert.deepEqual([sent, failed], [0, 200]);
  await nc.close();
  await redrive(t.nc, { stream: "DEAD" });
  assert.deepEqual(await t.texts("IN"), numbers(200));
});

const NEEDED = [
  ...["STREAM.INFO.DEAD", "STREAM.MSG.GET.DEAD", "STREAM.MSG.DELETE.DEAD"],
  ...["STREAM.INFO.IN", "CONSUMER.INFO.IN.c"],
];
const CREATE = "CONSUMER.CREATE.DEAD.>";
const PAGING = [CREATE, "CONSUMER.MSG.NEXT.DEAD.*", "CONSUMER.DELETE.DEAD.*"];
const GRANTS = { "make no consumer": [], "not pull": [CREATE], "read in pages": PAGING };

for (const [what, more] of Object.entries(GRANTS)) {
  Deno.test(`redrive works for a user who may ${what}`, async () => {
    const publish = JSON.stringify([
      ...[...NEEDED, ...more].map((api) => `$JS.API.${api}`),
      "in.>",
    ]);
    const config = `authorization { users: [
      { user: admin, password: a }
      { user: ops, password: b, permissions: { publish: ${publish}, subscribe: "_INBOX.>" } }
    ] }`;
    await using t = await withStreams({ config }, { user: "admin", pass: "a" });
    await fill(t, 300);
    const nc = await t.open({ user: "ops", pass: "b" });
    await assert.rejects(jetstreamManager(nc), /Permissions Violation/);
    const before = nc.stats().outMsgs;
    assert.deepEqual(await idsOf(nc), numbers(300));
    assert.equal(nc.stats().outMsgs - before < 10, more === PAGING);
    assert.deepEqual(await redrive(nc, { stream: "DEAD" }), { sent: 300, skipped: 0, failed: 0 });
    assert.deepEqual(await t.texts("IN"), numbers(300));
  });
}
