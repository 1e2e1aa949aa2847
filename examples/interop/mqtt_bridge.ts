// Stores MQTT messages in a NATS stream, and posts them from there to a webhook. The stream holds
// the backlog while the webhook is down.

import { Buffer } from "node:buffer";
import { once } from "node:events";
import process from "node:process";
import { jetstreamManager } from "@nats-io/jetstream";
import { connect, headers } from "@nats-io/transport-node";
import { circuitBreaker, ConsecutiveBreaker, handleAll } from "cockatiel";
import mqtt from "mqtt";
import { type MutableMsg, Pipeline, Rejected } from "@msgpipe/msgpipe";
import { consume, persist } from "@msgpipe/msgpipe/jetstream";
import { type Item, run } from "@msgpipe/msgpipe/run";
import { correlate, filter, policy, retry, timeout } from "@msgpipe/msgpipe/steps";

const {
  NATS_URL = "nats://127.0.0.1:4222",
  MQTT_URL = "mqtt://127.0.0.1:1883",
  WEBHOOK_URL = "http://127.0.0.1:8080/",
  BREAKER_OPEN_MS = "10000",
} = process.env;
if (!/^\d+$/.test(BREAKER_OPEN_MS)) throw new Error("BREAKER_OPEN_MS must be a whole number");
const topics = process.argv.length > 2 ? process.argv.slice(2) : ["sensors/+/temp", "alarms/#"];

/** `a/b.c//d e` becomes `mqtt.a.b%2Ec.%.d%20e`: one token a level, cut to 1,000 characters. */
function subjectFor(topic: string): string {
  const token = (level: string) =>
    encodeURIComponent(level).replaceAll(".", "%2E").replaceAll("*", "%2A") || "%";
  return `mqtt.${topic.split("/").map(token).join(".")}`.slice(0, 1000).replace(/\.$/, "");
}

async function post(msg: MutableMsg): Promise<MutableMsg> {
  const { ok, status, body } = await fetch(WEBHOOK_URL, {
    method: "POST",
    body: msg.data.slice(),
    headers: {
      "Mqtt-Topic": msg.headers?.get("Mqtt-Topic") ?? "",
      "Idempotency-Key": msg.headers?.get("Correlation-Id") ?? "",
    },
    redirect: "manual",
    signal: msg.signal,
  });
  await body?.cancel();
  if (ok) return msg;
  const text = `the webhook answered ${status}`;
  const transient = status >= 500 || status === 408 || status === 429;
  throw transient ? new Error(text) : new Rejected(status, text);
}

const nc = await connect({ servers: NATS_URL, maxReconnectAttempts: -1 });
const { streams } = await jetstreamManager(nc);
await streams.add({ name: "MQTT", subjects: ["mqtt.>"] });
await streams.add({ name: "DEAD", subjects: ["dead.>"] });

const breaker = circuitBreaker(handleAll, {
  breaker: new ConsecutiveBreaker(5),
  halfOpenAfter: Number(BREAKER_OPEN_MS),
});
breaker.onBreak(() => console.error("The circuit is open"));
breaker.onReset(() => console.error("The circuit is closed"));
const outbound = await consume(nc, retry(policy(breaker, timeout(post, 5000)), { attempts: 3 }), {
  stream: "MQTT",
  consumer: { durable_name: "webhook" },
  deadLetter: "dead.webhook",
  attempts: 50,
  outage: true,
  onError: (error, msg) => console.error(`Not posted: ${msg?.subject}: ${error}`),
});

// With a lasting session, the broker sends again what was not acked.
const client = mqtt.connect(MQTT_URL, { clientId: "msgpipe-bridge", clean: false });
client.on("error", (error) => console.error(`mqtt: ${error.message}`));

// The client reads no further message until `done`, so this holds one at most.
let inbox!: ReadableStreamDefaultController<Item>;
const messages = new ReadableStream<Item>({ start: (controller) => void (inbox = controller) });
client.handleMessage = ({ topic, payload, retain }, done) => {
  const sent = headers();
  sent.set("Mqtt-Topic", encodeURI(topic));
  if (retain) sent.set("Mqtt-Retained", "true");
  inbox.enqueue({
    subject: subjectFor(topic),
    headers: sent,
    data: payload,
    ack: () => done(),
    // One that can never be stored, being too large, is logged and let go.
    reject: () => done(),
    // MQTT has no nak. The client reconnects, and gets the message again.
    nak: () => client.stream.destroy(),
  });
};

/** The broker sends a topic's retained message again at each subscription, and marks it so. */
async function isNews(_: unknown, { subject, headers, data }: MutableMsg): Promise<boolean> {
  if (!headers?.has("Mqtt-Retained")) return true;
  const last = await streams.getMessage("MQTT", { last_by_subj: subject });
  const isSameTopic = last?.header.get("Mqtt-Topic") === headers.get("Mqtt-Topic");
  return !isSameTopic || Buffer.compare(last!.data, data) !== 0;
}
const inbound = run(
  messages,
  new Pipeline(filter(isNews), correlate(), persist(nc, (_, msg) => msg.subject)),
);

await client.subscribeAsync(topics, { qos: 1 });
Promise.race([once(process, "SIGINT"), once(process, "SIGTERM")]).then(() => {
  client.handleMessage = (_, done) => done(new Error("left with the broker"));
  inbox.close();
  outbound.stop();
});
console.log(`Bridging ${topics.join(" and ")}`);

await Promise.all([inbound.done, outbound.done]);
await Promise.all([nc.close(), client.endAsync()]);
