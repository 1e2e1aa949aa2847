import assert from "node:assert/strict";
import { setTimeout as delay } from "node:timers/promises";
import mqtt, { type IClientPublishOptions } from "mqtt";
import { setUp } from "../../../tests/support/nats.ts";
import { startMosquitto } from "./support/mosquitto.ts";
import { start, STOP_SIGNALS } from "./support/program.ts";

/** NATS, an MQTT broker with one device, and a webhook that answers with `hook.status`. */
async function setUpAll() {
  await using stack = new AsyncDisposableStack();
  const nats = stack.use(await setUp());
  const { url: MQTT_URL, client: device } = stack.use(await startMosquitto());

  const calls: { topic: string; key: string; body: string; status: number }[] = [];
  const hook = { calls, status: (_body: string): number => 204 };
  const web = stack.use(
    Deno.serve({ hostname: "127.0.0.1", port: 0, onListen() {} }, async (req) => {
      const topic = decodeURI(req.headers.get("Mqtt-Topic")!);
      const key = req.headers.get("Idempotency-Key")!;
      const body = await req.text();
      const status = hook.status(body);
      calls.push({ topic, key, body, status });
      return new Response(null, { status });
    }),
  );

  const env = {
    NATS_URL: nats.server.url,
    MQTT_URL,
    WEBHOOK_URL: `http://127.0.0.1:${web.addr.port}/`,
  };
  return Object.assign(stack.move(), {
    nats,
    hook,
    bridge: (BREAKER_OPEN_MS = "600000") => start(["mqtt_bridge.ts"], { ...env, BREAKER_OPEN_MS }),
    publish: (topic: string, payload: string, more: IClientPublishOptions = {}) =>
      device.publishAsync(topic, payload, { qos: 1, ...more }),
    /** Takes over the bridge's session, and has the broker forget it. */
    endSession: async () =>
      (await mqtt.connectAsync(MQTT_URL, { clientId: "msgpipe-bridge" })).endAsync(),
    /** The bodies that the webhook has accepted. */
    accepted: () => calls.filter(({ status }) => status === 204).map(({ body }) => body),
  });
}

Deno.test("MQTT topics that match a wildcard reach NATS and the webhook, whatever they hold", async () => {
  await using t = await setUpAll();
  await using bridge = await t.bridge();
  const subjects = {
    "sensors/kitchen/temp": "mqtt.sensors.kitchen.temp",
    "alarms/floor/2/smoke": "mqtt.alarms.floor.2.smoke",
    "sensors/v1.2 beta/temp": "mqtt.sensors.v1%2E2%20beta.temp",
    "alarms/*/>": "mqtt.alarms.%2A.%3E",
    "alarms//100%/": "mqtt.alarms.%.100%25.%",
    "alarms/küche": "mqtt.alarms.k%C3%BCche",
    [`alarms/${"x".repeat(987)}/long`]: `mqtt.alarms.${"x".repeat(987)}`,
  };
  const topics = Object.keys(subjects);
  await t.publish("sensors/kitchen/humidity", "no match");
  for (const topic of topics) await t.publish(topic, `from ${topic}`);
  await bridge.waitFor(() => t.accepted().length >= topics.length);

  const stored = await t.nats.stored("MQTT");
  assert.deepEqual(
    stored.map((msg) => [msg.subject, msg.string()]).sort(),
    topics.map((topic) => [subjects[topic], `from ${topic}`]).sort(),
  );
  assert.deepEqual(
    t.hook.calls.map(({ topic, body }) => [topic, body]).sort(),
    topics.map((topic) => [topic, `from ${topic}`]).sort(),
  );
  assert.equal(new Set(t.hook.calls.map(({ key }) => key)).size, topics.length);
});

Deno.test("a 503 is retried under one key, and a 400 becomes a dead letter at once", async () => {
  await using t = await setUpAll();
  await using bridge = await t.bridge();
  const statuses = [503, 503, 204, 400];
  t.hook.status = () => statuses[t.hook.calls.length];
  await t.publish("alarms/a", "flaky");
  await bridge.waitFor(() => t.accepted().length === 1);
  await t.publish("alarms/b", "refused");
  await bridge.waitFor(async () => (await t.nats.stored("DEAD")).length > 0);

  assert.deepEqual(t.hook.calls.map(({ body }) => body), ["flaky", "flaky", "flaky", "refused"]);
  assert.equal(new Set(t.hook.calls.slice(0, 3).map(({ key }) => key)).size, 1);
  assert.equal((await t.nats.jsm.consumers.info("MQTT", "webhook")).delivered.consumer_seq, 2);
  assert.deepEqual((await t.nats.stored("DEAD")).map((msg) => msg.string()), ["refused"]);
});

Deno.test("five failures open the circuit, and the webhook is then left alone", async () => {
  await using t = await setUpAll();
  await using bridge = await t.bridge();
  t.hook.status = () => 500;
  const names = ["a", "b", "c", "d"];
  for (const name of names) await t.publish(`alarms/${name}`, name);
  for (const name of names) await bridge.prints(new RegExp(`Not posted: mqtt.alarms.${name}`));
  assert.match(bridge.output.stderr, /The circuit is open/);
  assert.equal(t.hook.calls.length, 5);
});

Deno.test("the circuit closes when the webhook is back, and the backlog is posted", async () => {
  await using t = await setUpAll();
  await using bridge = await t.bridge("200");
  t.hook.status = () => 500;
  for (const name of ["a", "b", "c"]) await t.publish(`alarms/${name}`, name);
  await bridge.prints(/The circuit is open/);
  t.hook.status = () => 204;
  await bridge.waitFor(() => t.accepted().length === 3);
  await bridge.prints(/The circuit is closed/);
  assert.deepEqual(t.accepted().sort(), ["a", "b", "c"]);
});

for (const signal of STOP_SIGNALS) {
  Deno.test(`the broker keeps a message that NATS did not store, and those sent after ${signal}`, async () => {
    await using t = await setUpAll();
    await using first = await t.bridge();
    await t.nats.jsm.streams.update("MQTT", { subjects: ["elsewhere"] });
    await t.publish("alarms/a", "not stored");
    await first.prints(/persist failed/);
    await t.nats.jsm.streams.update("MQTT", { subjects: ["mqtt.>"] });
    await first.waitFor(() => t.accepted().length === 1);
    assert.equal(await first.interrupt(signal), 0);

    await t.publish("alarms/a", "while stopped");
    await using second = await t.bridge();
    await second.waitFor(() => t.accepted().length === 2);
    assert.deepEqual(t.accepted(), ["not stored", "while stopped"]);
  });
}

Deno.test("a retained message is posted once, over restarts and a lost session", async () => {
  await using t = await setUpAll();
  /** Retained messages come before this one, which is published until the bridge has subscribed. */
  async function catchUp(bridge: Awaited<ReturnType<typeof t.bridge>>) {
    const mark = crypto.randomUUID();
    await bridge.waitFor(async () => {
      await t.publish("alarms/mark", mark);
      await delay(100);
      return t.accepted().includes(mark);
    });
  }
  const retained = { retain: true };
  await t.publish("alarms/door", "open", retained);
  await using first = await t.bridge();
  // The same reading again is a new message.
  await t.publish("alarms/door", "open", retained);
  await catchUp(first);
  await t.endSession();
  await catchUp(first);
  await first.interrupt();

  // The broker keeps no QoS 0 message for a session, so this one comes only as retained.
  await t.publish("alarms/window", "shut", { ...retained, qos: 0 });
  await using second = await t.bridge();
  await catchUp(second);
  const posted = t.hook.calls.filter(({ topic }) => topic !== "alarms/mark");
  assert.deepEqual(posted.map(({ body }) => body), ["open", "open", "shut"]);
});

Deno.test("a message that is too large for NATS is reported, and holds up no other", async () => {
  await using t = await setUpAll();
  await using bridge = await t.bridge();
  await t.publish("alarms/large", "x".repeat(t.nats.nc.info!.max_payload + 1));
  await bridge.prints(/mqtt\.alarms\.large.*max_payload/);
  await t.publish(`alarms/${" ".repeat(30_000)}`, "its topic outgrows a header");
  await bridge.prints(/mqtt\.alarms\.%20/);
  await t.publish("alarms/small", "small");
  await bridge.waitFor(() => t.accepted().length === 1);
  assert.deepEqual(t.accepted(), ["small"]);
});
