// Moves the entries of a Redis stream into a NATS stream, as one member of a consumer group.

import process from "node:process";
import { jetstreamManager } from "@nats-io/jetstream";
import { connect } from "@nats-io/transport-node";
import { createClient } from "redis";
import { z } from "zod";
import { Pipeline } from "@msgpipe/msgpipe";
import { persist } from "@msgpipe/msgpipe/jetstream";
import { type Item, run } from "@msgpipe/msgpipe/run";
import { json } from "@msgpipe/msgpipe/steps";

const {
  NATS_URL = "nats://127.0.0.1:4222",
  REDIS_URL = "redis://127.0.0.1:6379",
  CONSUMER = "bridge-1",
  RECLAIM_AFTER_MS = "30000",
} = process.env;
const [KEY, DEAD_KEY, GROUP] = ["events", "events:dead", "nats"];
/** How many entries one command reads. */
const COUNT = 100;

const Entry = z.object({
  id: z.string(),
  // The type becomes one token of a subject.
  fields: z.looseObject({ type: z.string().regex(/^[\w-]{1,64}$/) }),
});

const redis = createClient({ url: REDIS_URL, socket: { reconnectStrategy: false } });
await redis.connect();
await redis.xGroupCreate(KEY, GROUP, "0", { MKSTREAM: true }).catch((error) => {
  if (!error.message.startsWith("BUSYGROUP")) throw error;
});

let stopping = false;

/** Entries that have been pending for too long, whoever read them, and then new ones. */
async function* entries(): AsyncGenerator<Item> {
  for (let cursor = "0-0"; !stopping;) {
    const old = await redis.xAutoClaim(KEY, GROUP, CONSUMER, +RECLAIM_AFTER_MS, cursor, { COUNT });
    cursor = old.nextId;
    const BLOCK = cursor === "0-0" ? 500 : 1;
    const fresh = await redis.xReadGroup(GROUP, CONSUMER, { key: KEY, id: ">" }, { COUNT, BLOCK });
    for (const entry of [...old.messages, ...fresh?.[0].messages ?? []]) {
      if (!entry) continue;
      const value = { id: entry.id, fields: { ...entry.message } };
      const ack = () => redis.xAck(KEY, GROUP, entry.id);
      const reject = (error: Error) =>
        redis.xAdd(DEAD_KEY, "*", { entry: JSON.stringify(value), error: error.message }).then(ack);
      // There is no nak: after any other failure the entry stays pending, and is reclaimed.
      yield { value, ack, reject };
    }
  }
}

const nc = await connect({ servers: NATS_URL, maxReconnectAttempts: -1 });
await (await jetstreamManager(nc)).streams.add({ name: "EVENTS", subjects: ["events.>"] });

const store = new Pipeline(
  json(Entry),
  // With the entry's id, the stream drops a copy that was stored but not acked before a crash.
  persist(nc, (entry) => `events.${entry.fields.type}`, { id: (entry) => `${KEY}:${entry.id}` }),
);
const runner = run(entries(), store);
for (const signal of ["SIGINT", "SIGTERM"]) process.once(signal, () => stopping = true);
console.log(`Moving the Redis stream ${KEY} to events.>`);

await runner.done;
await Promise.all([nc.close(), redis.close()]);
