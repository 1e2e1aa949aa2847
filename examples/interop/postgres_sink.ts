// Writes the orders of a stream to Postgres, in batches. A message is acked only after its commit.

import process from "node:process";
import { jetstreamManager } from "@nats-io/jetstream";
import { connect } from "@nats-io/transport-node";
import pg from "pg";
import { z } from "zod";
import { type MutableMsg, Pipeline, Rejected } from "@msgpipe/msgpipe";
import { consume } from "@msgpipe/msgpipe/jetstream";
import { batch, json } from "@msgpipe/msgpipe/steps";

const {
  NATS_URL = "nats://127.0.0.1:4222",
  DATABASE_URL = "postgres://postgres@127.0.0.1:5432/postgres",
} = process.env;
const BATCH_SIZE = 100;

const Order = z.object({ id: z.string().min(1).max(200), item: z.string(), qty: z.int() });

const pool = new pg.Pool({ connectionString: DATABASE_URL, max: 1 });
pool.on("error", (error) => console.error(`postgres: ${error.message}`));
await pool.query(`CREATE TABLE IF NOT EXISTS orders (
  id text PRIMARY KEY, item text NOT NULL, qty integer NOT NULL CHECK (qty > 0)
)`);

/** One statement is one transaction. The key makes a redelivery or a rerun harmless. */
async function insert(msgs: MutableMsg<z.infer<typeof Order>>[]): Promise<void> {
  try {
    await pool.query(
      `INSERT INTO orders (id, item, qty)
       SELECT id, item, qty FROM json_populate_recordset(NULL::orders, $1)
       ON CONFLICT (id) DO NOTHING`,
      [JSON.stringify(msgs.map((msg) => msg.value))],
    );
  } catch (error) {
    // Classes 22 and 23 blame the data. On Rejected, `batch` tries the rows one by one.
    const badRow = error instanceof pg.DatabaseError && /^2[23]/.test(error.code ?? "");
    throw badRow ? new Rejected(422, error.message) : error;
  }
}

/** No connection, or a server that is full, read-only, starting or shutting down. */
function postgresIsDown(error: unknown): boolean {
  const { code = "", message = "" } = Object(error);
  return /^(?:080|53[0-3]|57P0|25006)/.test(code) ||
    /^E(?:CONN|HOST|NET|NOTFOUND|AI_AGAIN|PIPE|TIMEDOUT)/.test(code) ||
    /^connect E|^Connection terminated|not queryable|when trying to connect/.test(message);
}

const nc = await connect({ servers: NATS_URL, maxReconnectAttempts: -1 });
const { streams } = await jetstreamManager(nc);
await streams.add({ name: "ORDERS", subjects: ["orders.>"] });
await streams.add({ name: "DEAD", subjects: ["dead.>"] });

const runner = await consume(nc, new Pipeline(json(Order), batch(insert, { size: BATCH_SIZE })), {
  stream: "ORDERS",
  consumer: { durable_name: "postgres" },
  deadLetter: "dead.orders",
  attempts: 50,
  outage: { isDown: postgresIsDown },
  // One batch fills while another is written.
  concurrency: 2 * BATCH_SIZE,
});
for (const signal of ["SIGINT", "SIGTERM"]) process.once(signal, () => runner.stop());
console.log("Writing orders.> to the table orders");

await runner.done;
await Promise.all([nc.close(), pool.end()]);
