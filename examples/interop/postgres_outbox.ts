// Sends the rows of an outbox table to a stream. Write a row in the transaction that changes your
// data, and it reaches the stream if, and only if, that transaction commits.

import process from "node:process";
import { setTimeout as sleep } from "node:timers/promises";
import { jetstreamManager } from "@nats-io/jetstream";
import { connect } from "@nats-io/transport-node";
import pg from "pg";
import { MutableMsg, Rejected } from "@msgpipe/msgpipe";
import { persist } from "@msgpipe/msgpipe/jetstream";

const {
  NATS_URL = "nats://127.0.0.1:4222",
  DATABASE_URL = "postgres://postgres@127.0.0.1:5432/postgres",
} = process.env;
const BATCH_SIZE = 100;
const POLL_MS = 200;
const RETRY_MS = 1000;

const pool = new pg.Pool({ connectionString: DATABASE_URL, max: 1 });
pool.on("error", (error) => console.error(`postgres: ${error.message}`));
await pool.query(`CREATE TABLE IF NOT EXISTS outbox (
  position bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
  id uuid NOT NULL DEFAULT gen_random_uuid(),
  subject text NOT NULL CHECK (subject LIKE 'events.%'),
  payload json NOT NULL,
  error text
)`);

const nc = await connect({ servers: NATS_URL, maxReconnectAttempts: -1 });
const { streams } = await jetstreamManager(nc);
// A row that is sent again, after a crash before its delete, is a duplicate for this long.
await streams.add({ name: "EVENTS", subjects: ["events.>"], duplicate_window: 3600e9 });

const send = persist(nc, (_, msg) => msg.subject, {
  id: (_, msg) => `${msg.context.id}`,
});

/**
 * Sends the oldest rows, and deletes each once the stream has it. It keeps no cursor, which would
 * pass over a row whose transaction commits late. Returns how many rows it found.
 */
async function relay(): Promise<number> {
  const { rows } = await pool.query(
    `SELECT position, id, subject, payload::text FROM outbox
     WHERE error IS NULL ORDER BY position LIMIT ${BATCH_SIZE}`,
  );
  const sent: string[] = [];
  try {
    // One at a time, so that no row overtakes one that has failed.
    for (const { position, id, subject, payload } of rows) {
      const msg = new MutableMsg({ subject, data: new TextEncoder().encode(payload) });
      msg.context.id = id;
      await send(msg).then(() => sent.push(position), (error) => setAside(position, error));
    }
  } finally {
    if (sent.length > 0) await pool.query("DELETE FROM outbox WHERE position = ANY($1)", [sent]);
  }
  return rows.length;
}

/** A row that can never be sent stays in the table, with the reason, and holds up no other. */
async function setAside(position: string, error: unknown): Promise<void> {
  if (!(error instanceof Rejected)) throw error;
  console.error(`row ${position} stays in the outbox: ${error.message}`);
  await pool.query("UPDATE outbox SET error = $2 WHERE position = $1", [position, error.message]);
}

let isStopping = false;
for (const signal of ["SIGINT", "SIGTERM"]) process.once(signal, () => isStopping = true);
console.log("Sending the rows of the table outbox to events.>");

while (!isStopping) {
  try {
    if (await relay() < BATCH_SIZE) await sleep(POLL_MS);
  } catch (error) {
    console.error(`the rows wait: ${(error as Error).message}`);
    await sleep(RETRY_MS);
  }
}
await Promise.all([nc.close(), pool.end()]);
