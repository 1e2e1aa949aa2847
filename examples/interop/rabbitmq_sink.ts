// Sends the messages of a stream to a RabbitMQ exchange. Each is acked only once it is confirmed.

import { Buffer } from "node:buffer";
import process from "node:process";
import { jetstreamManager, type JsMsg } from "@nats-io/jetstream";
import { connect } from "@nats-io/transport-node";
import amqp, { type Options } from "amqplib";
import { type MutableMsg, Rejected } from "@msgpipe/msgpipe";
import { consume } from "@msgpipe/msgpipe/jetstream";

const {
  NATS_URL = "nats://127.0.0.1:4222",
  AMQP_URL = "amqp://127.0.0.1:5672",
  EXCHANGE = "events",
} = process.env;

/** Exiting loses nothing, because the stream redelivers what was not acked. */
function quit(error: Error): never {
  console.error(`rabbitmq: ${error.message}`);
  process.exit(1);
}

const rabbit = await amqp.connect(AMQP_URL).catch(quit);
rabbit.on("error", quit).on("close", (error) => error && quit(error));
const channel = (await rabbit.createConfirmChannel()).on("error", quit);
await channel.assertExchange(EXCHANGE, "topic");

// RabbitMQ confirms even a message that no queue took, but returns it first.
// An id stays here only from that return to its confirm.
const returned = new Set<string>();
channel.on("return", (message) => returned.add(message.properties.messageId));

async function send(msg: MutableMsg): Promise<MutableMsg> {
  const key = msg.subject.slice("outbox.".length);
  if (Buffer.byteLength(key) > 255) throw new Rejected(400, "the routing key is over 255 bytes");
  // As one header of JSON, because RabbitMQ would route by a header that is named CC or BCC.
  const headers = JSON.stringify(Object.fromEntries(msg.headers ?? []));
  if (Buffer.byteLength(headers) > 60_000) throw new Rejected(413, "the headers are over 60 kB");

  // The id is the same in every delivery, so that a reader can drop a second copy.
  const { stream, streamSequence, timestampNanos } = (msg.source as JsMsg).info;
  const messageId = `${stream}.${streamSequence}.${timestampNanos}`;
  const options: Options.Publish = {
    messageId,
    headers: { "nats-headers": headers },
    persistent: true,
    mandatory: true,
  };
  const error = await new Promise<Error | null>((resolve) =>
    channel.publish(EXCHANGE, key, Buffer.from(msg.data), options, resolve)
  );
  if (returned.delete(messageId)) throw new Rejected(404, `no queue is bound to ${key}`);
  if (error) throw new Error(`RabbitMQ did not take it: ${error.message}`);
  return msg;
}

const nc = await connect({ servers: NATS_URL, maxReconnectAttempts: -1 });
const { streams } = await jetstreamManager(nc);
await streams.add({ name: "OUTBOX", subjects: ["outbox.>"] });
await streams.add({ name: "DEAD", subjects: ["dead.>"] });

const runner = await consume(nc, send, {
  stream: "OUTBOX",
  consumer: { durable_name: "rabbitmq" },
  deadLetter: "dead.outbox",
  attempts: 50,
  outage: true,
  // How many messages may wait for their confirms.
  concurrency: 64,
});
for (const signal of ["SIGINT", "SIGTERM"]) process.once(signal, () => runner.stop());
console.log(`Sending outbox.> to the exchange ${EXCHANGE}`);

await runner.done;
await Promise.all([nc.close(), rabbit.close()]);
