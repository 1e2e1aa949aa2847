import assert from "node:assert/strict";
import pg from "pg";
import { until } from "../../../tests/support/basics.ts";
import { setUp } from "../../../tests/support/nats.ts";
import { startPostgres } from "./support/postgres.ts";
import { start } from "./support/program.ts";

const orders = (count: number) =>
  Array.from({ length: count }, (_, n) => ({ id: `${1000 + n}`, item: "tea", qty: n + 1 }));

/** NATS with an empty stream, and Postgres with an empty database. */
async function setUpBoth() {
  await using stack = new AsyncDisposableStack();
  const nats = stack.use(await setUp());
  await nats.addStream("ORDERS");
  const postgres = stack.use(await startPostgres());
  const { url: DATABASE_URL, db } = postgres;
  const consumer = () => nats.jsm.consumers.info("ORDERS", "postgres");
  return Object.assign(stack.move(), {
    nats,
    postgres,
    db,
    consumer,
    sink: () => start(["postgres_sink.ts"], { NATS_URL: nats.server.url, DATABASE_URL }),
    send: (values: unknown[]) =>
      Promise.all(values.map((value) => nats.js.publish("orders.new", JSON.stringify(value)))),
    rows: async () => (await db.query("SELECT * FROM orders ORDER BY id")).rows,
    async settled() {
      const { num_pending, num_ack_pending } = await consumer();
      return num_pending + num_ack_pending === 0;
    },
  });
}

Deno.test("a stream is written to Postgres in batches, and a rerun doubles nothing", async () => {
  await using t = await setUpBoth();
  await t.send(orders(500));
  for (const _ of ["first run", "rerun"]) {
    await using sink = await t.sink();
    await sink.waitFor(t.settled);
    assert.equal(await sink.interrupt(), 0);
    assert.equal(sink.output.stderr, "");
    assert.deepEqual(await t.rows(), orders(500));
    await t.nats.jsm.consumers.delete("ORDERS", "postgres");
  }
  const commits = await t.db.query("SELECT DISTINCT xmin::text FROM orders");
  assert(commits.rows.length <= 100, `500 rows took ${commits.rows.length} transactions`);
});

Deno.test("no message is acked while the commit fails, and all are once it succeeds", async () => {
  await using t = await setUpBoth();
  await using sink = await t.sink();
  // A deferred trigger lets the insert succeed, and fails its commit.
  await t.db.query(`
    CREATE FUNCTION refuse() RETURNS trigger LANGUAGE plpgsql
      AS $$ BEGIN RAISE 'the commit was refused' USING ERRCODE = 'disk_full'; END $$;
    CREATE CONSTRAINT TRIGGER refuse AFTER INSERT ON orders INITIALLY DEFERRED
      FOR EACH ROW EXECUTE FUNCTION refuse();
  `);
  await t.send(orders(20));
  await sink.prints(/the commit was refused/);
  await sink.prints(/OUTAGE_BEGAN/);
  assert.equal(await sink.interrupt(), 0);
  const { ack_floor, num_ack_pending } = await t.consumer();
  assert.deepEqual([ack_floor.stream_seq, num_ack_pending], [0, 20]);
  assert.deepEqual(await t.rows(), []);

  await t.db.query("DROP TRIGGER refuse ON orders");
  await using again = await t.sink();
  await again.waitFor(t.settled);
  assert.deepEqual(await t.rows(), orders(20));
});

for (const [signal, what] of [["SIGINT", "is stopped"], ["SIGQUIT", "crashes"]] as const) {
  Deno.test(`when Postgres ${what}, the sink waits, and only a bad row becomes a letter`, async () => {
    await using t = await setUpBoth();
    await using sink = await t.sink();
    await t.postgres.halt(signal);
    const bad = { id: "a", item: "tea", qty: 0 };
    await t.send([bad, ...orders(30)]);
    await sink.prints(/OUTAGE_BEGAN/);
    t.postgres.start();
    await sink.prints(/OUTAGE_ENDED/);
    await sink.waitFor(t.settled);

    const db = new pg.Pool({ connectionString: t.postgres.url });
    const { rows } = await db.query("SELECT * FROM orders ORDER BY id").finally(() => db.end());
    assert.deepEqual(rows, orders(30));
    assert.deepEqual((await t.nats.stored("DEAD")).map((letter) => letter.json()), [bad]);
  });
}

Deno.test("bad rows become dead letters, and the rest of their batch is stored as text", async () => {
  await using t = await setUpBoth();
  const good = [...orders(5), { id: "2000", item: `it's "tea"); -- \\ $1\n☕`, qty: 1 }];
  const bad = [{ id: "a", item: "tea", qty: 0 }, { id: "b", item: "\0", qty: 1 }, { id: "c" }];
  await t.send([...good.slice(0, 3), ...bad, ...good.slice(3)]);
  await using sink = await t.sink();
  await sink.waitFor(t.settled);

  assert.deepEqual(await t.rows(), good);
  const dead = (await t.nats.stored("DEAD")).map((letter) => letter.string());
  assert.deepEqual(dead.sort(), bad.map((order) => JSON.stringify(order)));
  await sink.prints(/422 .*orders_qty_check/);
});

Deno.test("SIGTERM in a backlog commits and acks all that the sink holds", async () => {
  await using t = await setUpBoth();
  await t.send(orders(5000));
  await using sink = await t.sink();
  await sink.waitFor(async () => (await t.consumer()).ack_floor.stream_seq > 0);
  assert.equal(await sink.interrupt("SIGTERM"), 0);
  assert.equal(sink.output.stderr, "");

  const rows = await t.rows();
  await until(async () => (await t.consumer()).ack_floor.stream_seq === rows.length);
  assert.deepEqual(rows, orders(rows.length));
  assert.equal((await t.consumer()).num_ack_pending, 0);
});
