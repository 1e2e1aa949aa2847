import assert from "node:assert/strict";
import pg from "pg";
import { setUp } from "../../../tests/support/nats.ts";
import { startPostgres } from "./support/postgres.ts";
import { start } from "./support/program.ts";

const INSERT = "INSERT INTO outbox (subject, payload) VALUES ($1, $2)";

Deno.test("an outbox row reaches the stream once, and only if its transaction commits", async (t) => {
  await using nats = await setUp();
  await using postgres = await startPostgres();
  const { db, url: DATABASE_URL } = postgres;
  const relay = () => start(["postgres_outbox.ts"], { NATS_URL: nats.server.url, DATABASE_URL });
  const write = (payload: string, subject = "events.a") => db.query(INSERT, [subject, payload]);
  const left = async () => (await db.query("SELECT error FROM outbox")).rows;
  const isEmpty = async () => (await left()).length === 0;
  /** What the stream has got since the last call. */
  async function arrived() {
    const texts = (await nats.stored("EVENTS")).map((msg) => msg.string());
    await nats.jsm.streams.purge("EVENTS");
    return texts;
  }

  await t.step("a late commit is sent, and a rollback is not", async () => {
    await using program = await relay();
    const slow = new pg.Client(DATABASE_URL);
    await slow.connect();
    for (const end of ["ROLLBACK", "COMMIT"]) {
      await slow.query("BEGIN");
      await slow.query(INSERT, ["events.a", `"${end}"`]);
      await write(`{"id": 9007199254740993}`);
      await program.waitFor(isEmpty);
      await slow.query(end);
    }
    await slow.end();
    await program.waitFor(isEmpty);
    assert.deepEqual(await arrived(), [...Array(2).fill(`{"id": 9007199254740993}`), `"COMMIT"`]);
    assert.deepEqual([await program.interrupt("SIGTERM"), program.output.stderr], [0, ""]);
  });

  await t.step(
    "a kill between the send and the delete, and two relays, double nothing",
    async () => {
      const payloads = Array.from({ length: 250 }, (_, n) => `${n}`);
      await db.query(`
      CREATE FUNCTION refuse() RETURNS trigger LANGUAGE plpgsql
        AS $$ BEGIN RAISE 'the delete was refused'; END $$;
      CREATE TRIGGER refuse BEFORE DELETE ON outbox EXECUTE FUNCTION refuse();
    `);
      for (const payload of payloads) await write(payload);
      await using killed = await relay();
      await killed.prints(/the delete was refused/);
      await killed.interrupt("SIGKILL");
      await using first = await relay();
      await using _second = await relay();
      await db.query("DROP TRIGGER refuse ON outbox");
      await first.waitFor(isEmpty);
      assert.deepEqual(await arrived(), payloads);
    },
  );

  await t.step("rows wait while NATS is down, and a bad one holds up no other", async () => {
    await using program = await relay();
    await nats.server.halt();
    await write("1", "events.not a subject");
    await write(JSON.stringify("x".repeat(2_000_000)));
    await write("3");
    await program.prints(/the rows wait/);
    await nats.server.start();
    await program.waitFor(async () => (await left()).filter(({ error }) => !error).length === 0);
    const errors = (await left()).map(({ error }) => error).sort();
    assert.match(errors.join("\n"), /^a subject must be.*\n.*max_payload$/);
    await program.waitFor(() => nats.nc.flush().then(() => true, () => false));
    assert.deepEqual(await arrived(), ["3"]);
  });
});
