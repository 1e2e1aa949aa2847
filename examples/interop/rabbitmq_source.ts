// Moves the messages of a RabbitMQ queue into a stream. Each is acked only once it is stored.

import { createHash, randomUUID } from "node:crypto";
import process from "node:process";
import { jetstreamManager } from "@nats-io/jetstream";
import { connect, headers } from "@nats-io/transport-node";
import amqp, { type ConsumeMessage } from "amqplib";
import { type MutableMsg, Rejected } from "@msgpipe/msgpipe";
import { persist } from "@msgpipe/msgpipe/jetstream";
import { type Item, run } from "@msgpipe/msgpipe/run";
import { retry } from "@msgpipe/msgpipe/steps";

const {
  NATS_URL = "nats://127.0.0.1:4222",
  AMQP_URL = "amqp://127.0.0.1:5672",
  QUEUE = "orders",
} = process.env;
/** How many unacked messages RabbitMQ sends ahead. This program holds no more than that. */
const PREFETCH = 100;

/** Exiting loses nothing, because RabbitMQ requeues what was not acked. */
function quit(error: Error): never {
  console.error(`rabbitmq: ${error.message}`);
  process.exit(1);
}

const rabbit = await amqp.connect(AMQP_URL).catch(quit);
rabbit.on("error", quit).on("close", (error) => error && quit(error));
const channel = (await rabbit.createChannel()).on("error", quit);
await channel.assertQueue(`${QUEUE}.dead`, { arguments: { "x-queue-type": "quorum" } });
await channel.assertQueue(QUEUE, {
  deadLetterExchange: "",
  deadLetterRoutingKey: `${QUEUE}.dead`,
  // With these, RabbitMQ keeps a dead letter until the other queue has confirmed it.
  arguments: {
    "x-queue-type": "quorum",
    "x-dead-letter-strategy": "at-least-once",
    "x-overflow": "reject-publish",
  },
});
await channel.prefetch(PREFETCH);

function toItem(message: ConsumeMessage): Item {
  const { content, fields: { routingKey }, properties } = message;
  const sent = headers();
  sent.set("Amqp-Properties", JSON.stringify({ routingKey, ...properties }));
  // Without an id from its publisher, a redelivery cannot be told from a new message.
  const identity = JSON.stringify([QUEUE, routingKey, properties.messageId || randomUUID()]);
  sent.set("Amqp-Digest", createHash("sha256").update(identity).update(content).digest("hex"));
  return {
    subject: QUEUE,
    headers: sent,
    data: content,
    ack: () => channel.ack(message),
    nak: () => channel.reject(message, true),
    // Not requeued, so it goes to the dead-letter queue.
    reject: () => channel.reject(message, false),
  };
}

const nc = await connect({ servers: NATS_URL, maxReconnectAttempts: -1 });
nc.closed().then((error) => error && quit(new Error(`NATS is lost for good: ${error.message}`)));
await (await jetstreamManager(nc)).streams.add({ name: "RABBIT", subjects: ["rabbit.>"] });

// What arrives after the runner has stopped reading is left unacked.
let inbox: ReadableStreamDefaultController<Item> | undefined;
const messages = new ReadableStream<Item>({
  start: (controller) => void (inbox = controller),
  cancel: () => inbox = undefined,
});
await channel.consume(QUEUE, (message) => {
  if (!message) quit(new Error(`the queue ${QUEUE} is gone`));
  inbox?.enqueue(toItem(message));
});

const store = persist(nc, `rabbit.${QUEUE}`, {
  // The stream drops a copy that was stored but not acked before a crash.
  id: (_, msg: MutableMsg) => msg.headers!.get("Amqp-Digest"),
});
async function tryToStore(msg: MutableMsg): Promise<MutableMsg> {
  try {
    return await store(msg);
  } catch (error) {
    if (!(error instanceof Rejected)) console.error(`persist failed, and is tried again: ${error}`);
    throw error;
  }
}
// The message is held for as long as it takes. Each requeue would count against the queue's
// delivery limit, until RabbitMQ gave up on a message that has no fault.
const patiently = { attempts: Number.MAX_SAFE_INTEGER, backoff: [100, 200, 400, 800, 2000] };
const runner = run(messages, retry(tryToStore, patiently));
for (const signal of ["SIGINT", "SIGTERM"]) {
  process.once(signal, () => runner.stop({ timeoutMs: 5000 }));
}
console.log(`Moving the queue ${QUEUE} to rabbit.${QUEUE}`);

await runner.done;
// Closing the channel first lets its last acks arrive.
await channel.close();
await Promise.all([nc.close(), rabbit.close()]);
