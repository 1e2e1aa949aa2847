import assert from "node:assert/strict";
import { wsconnect } from "@nats-io/nats-core";
import { Svcm } from "@nats-io/services";
import * as old from "nats.ws";
import { type Msg, MutableMsg, Pipeline, Rejected, SyncPipeline } from "@msgpipe/msgpipe";
import { bytes, headersOf } from "../support/basics.ts";
import { setUp } from "../support/nats.ts";

function reverse(m: Msg): Msg {
  const copy = MutableMsg.fromMsg(m);
  copy.data = bytes([...m.string()].reverse().join(""));
  return copy;
}

Deno.test("a program in the style of messagepipeline runs over TCP and WebSocket", async () => {
  await using t = await setUp();
  await using ws = await wsconnect({ servers: t.server.wsUrl });
  for (const [subject, nc] of [["tcp", t.nc], ["ws", ws]] as const) {
    nc.subscribe(subject, {
      callback: (_, m) => void new Pipeline(reverse).transform(m).then((r) => nc.respondMessage(r)),
    });
    assert.equal((await nc.request(subject, "abc")).string(), "cba");
  }
  const seen = t.collect("by.hand");
  const made = new MutableMsg();
  made.publisher = t.nc;
  made.reply = "by.hand";
  assert.equal(made.respond("hi"), true);
  await t.nc.flush();
  assert.equal(seen[0].string(), "hi");
});

Deno.test("a service request and a nats.ws message can be transformed and answered", async () => {
  await using t = await setUp();
  const pipeline = new SyncPipeline(reverse, (m) => (m.respond(m.data, { headers: m.headers }), m));
  const service = await new Svcm(t.nc as never).add({ name: "s", version: "1.0.0" });
  service.addEndpoint("new", (_, m) => void pipeline.transform(m));
  const legacy = await old.connect({ servers: t.server.wsUrl });
  legacy.subscribe("old", { callback: (_, m) => void pipeline.transform(m) });
  await legacy.flush();
  for (const subject of ["new", "old"]) {
    const reply = await t.nc.request(subject, "abc", {
      timeout: 5000,
      headers: headersOf({ a: "1" }),
    });
    assert.deepEqual([reply.string(), reply.headers?.get("a")], ["cba", "1"]);
  }
  await legacy.close();
  await service.stop();
});

Deno.test("a missing or broken reply subject sends nothing, and the connection lives", async () => {
  await using t = await setUp({}, { reconnect: false });
  const seen = t.collect(">");
  t.nc.publish("event", "x");
  await t.nc.flush();
  const m = new MutableMsg(seen[0]);
  assert.equal(m.respond("x"), false);
  assert.equal(m.respondError(500, "x"), false);
  for (const reply of ["a b", "a\r\nPUB b 0", "a".repeat(5000)]) {
    m.reply = reply;
    assert.throws(() => m.respond("x"), Rejected);
    m.reply = "fine";
    assert.throws(() => m.respond("x", { reply }), Rejected);
  }
  await t.nc.flush();
  assert.deepEqual([seen.length, t.nc.isClosed()], [1, false]);
});

Deno.test("respondError takes any description, and leaves the options as they were", async () => {
  await using t = await setUp();
  const opts = { headers: headersOf({ a: "1" }) };
  t.nc.subscribe("s", {
    callback: (_, m) =>
      void new MutableMsg(m).respondError(400, `one\r\nEvil: two${"x".repeat(2e6)}`, "body", opts),
  });
  const { headers } = await t.nc.request("s");
  assert.deepEqual(headers!.keys(), ["a", "Nats-Service-Error", "Nats-Service-Error-Code"]);
  assert.match(headers!.get("Nats-Service-Error"), /^one Evil: twox+$/);
  assert.deepEqual([Object.keys(opts), opts.headers.keys()], [["headers"], ["a"]]);
});

Deno.test("responding to, or forwarding, a stored message does not ack it", async () => {
  await using t = await setUp();
  await t.addStream("IN");
  await t.jsm.consumers.add("IN", { durable_name: "c", ack_policy: "explicit" });
  await t.js.publish("in.a", "abc");
  const stored = (await (await t.js.consumers.get("IN", "c")).next())!;
  t.nc.subscribe("next", { callback: (_, m) => void m.respond() });
  const result = await new Pipeline(reverse).transform(stored);
  assert.equal(result.source, stored);
  assert.deepEqual([result.reply, result.respond(), t.nc.respondMessage(result)], [
    "",
    false,
    false,
  ]);
  result.subject = "next";
  t.nc.publishMessage(result);
  await t.nc.request("next");
  assert.equal((await t.jsm.consumers.info("IN", "c")).num_ack_pending, 1);
});

Deno.test("respondRequest sends a reply and waits for its answer", async () => {
  await using t = await setUp();
  t.nc.subscribe("back", { callback: (_, m) => void m.respond(`got ${m.string()}`) });
  const m = new MutableMsg();
  await assert.rejects(m.respondRequest("x"), /publisher is not set/);
  [m.publisher, m.reply] = [t.nc, "back"];
  assert.equal((await m.respondRequest("x")).string(), "got x");
});
