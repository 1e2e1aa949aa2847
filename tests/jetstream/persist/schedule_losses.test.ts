// The ways in which a schedule could be lost, or a cancellation ignored, with no error.

import assert from "node:assert/strict";
import type { StreamConfig } from "@nats-io/jetstream";
import { type MutableMsg, Pipeline } from "@msgpipe/msgpipe";
import { follow, persist, schedule } from "@msgpipe/msgpipe/jetstream";
import { broadcast, each, items, json, setHeader } from "@msgpipe/msgpipe/steps";
import { captureWarnings, failureOf, message, until } from "../../support/basics.ts";
import { setUp, testSince } from "../../support/nats.ts";

const HOUR = 3_600_000;
const waitOn = "later.wait";
const key = () => "order-1";

async function withSchedules(config: Partial<StreamConfig> = {}) {
  const t = await setUp();
  await t.addStream("LATER", { allow_msg_schedules: true, ...config });
  const subjects = async () => (await t.stored("LATER")).map(({ subject }) => subject).sort();
  /** The subjects in the stream, once nothing waits. */
  async function fired() {
    const waiting = { subjects_filter: `${waitOn}.>` };
    await until(async () => !(await t.jsm.streams.info("LATER", waiting)).state.subjects);
    return subjects();
  }
  return { ...t, subjects, fired };
}

testSince(
  "2.12",
  "a step may not remove what another has scheduled for the same message",
  async () => {
    await using t = await withSchedules();
    using warnings = captureWarnings();
    const to = (name: string, delayMs: number | null, on = waitOn) =>
      schedule(t.nc, `later.${name}`, { waitOn: on, key, delayMs: () => delayMs });
    const refused = { message: /give each step a waitOn of its own/ };
    for (const second of [to("expire", HOUR), to("expire", null)]) {
      await assert.rejects(new Pipeline(to("remind", HOUR), second).transform(message()), refused);
      const [kept] = await t.stored("LATER");
      assert.equal(kept.header.get("Nats-Schedule-Target"), "later.remind");
    }
    await assert.rejects(broadcast(to("remind", HOUR), to("expire", HOUR))(message()), refused);
    assert.equal(warnings.seen.length, 1);
    assert.match(warnings.seen[0], /"later.expire" and "later.remind" both wait on later.wait/);

    await new Pipeline(to("remind", 0), to("expire", 0, `${waitOn}.expiry`)).transform(message());
    assert.deepEqual(await t.fired(), ["later.expire", "later.remind"]);
    // To cancel one and then start the other loses nothing.
    await new Pipeline(to("remind", null), to("expire", HOUR)).transform(message());
  },
);

testSince("2.12", "no cancellation has a rollup, which 2.12 would obey in its place", async () => {
  await using t = await withSchedules();
  const step = (delayMs: number | null) =>
    schedule(t.nc, "later.due", { waitOn, key: (_, msg) => msg.string(), delayMs: () => delayMs });
  const keys = Array.from({ length: 50 }, (_, at) => `${at}`);
  await Promise.all(keys.map((key) => step(HOUR)(message(key))));
  const sent = t.collect(`${waitOn}.mp1~cancel`);
  const cancel = step(null);
  await Promise.all(keys.slice(1).map((key) => cancel(message(key))));
  await cancel(message(keys[0]));
  await t.nc.flush();
  const purges = sent.filter(({ headers }) => headers!.has("Nats-Scheduler"));
  assert.deepEqual(purges.map(({ headers }) => headers!.has("Nats-Rollup")), keys.map(() => false));
  assert.equal(sent.length, keys.length + 2);
  assert.deepEqual(await t.subjects(), [`${waitOn}.mp1~cancel`]);
});

testSince(
  "2.12",
  "an id that a step has set keeps neither a schedule nor a persist out",
  async () => {
    await using t = await withSchedules();
    const soon = (name: string) => schedule(t.nc, `later.${name}`, { waitOn, delayMs: 0 });
    const pipeline = new Pipeline(
      setHeader("Nats-Msg-Id", "order-1"),
      soon("a"),
      persist(t.nc, "later.saved"),
      soon("a"),
      soon("b"),
    );
    const sent = t.collect(`${waitOn}.*`);
    // The second message is a duplicate, for each of the steps.
    for (const _ of [1, 2]) await pipeline.transform(message());
    assert.deepEqual(await t.fired(), ["later.a", "later.a", "later.b", "later.saved"]);
    assert.equal(sent[1].headers!.get("Nats-Msg-Id"), "order-1 later.wait later.a - 1");

    const headers = { "Nats-Msg-Id": "own" };
    await schedule(t.nc, "later.c", { waitOn, delayMs: HOUR, headers })(message());
    assert.equal((await t.stored("LATER")).at(-1)!.header.get("Nats-Msg-Id"), "own");
  },
);

testSince(
  "2.12",
  "a Nats-Schedule header is refused as an option, and reported on the message",
  async () => {
    await using t = await withSchedules();
    using warnings = captureWarnings();
    const headers = { "Nats-Schedule": "@every 1h" };
    await assert.rejects(schedule(t.nc, "later.due", { waitOn, delayMs: 0, headers })(message()), {
      code: 400,
      message: /takes no Nats-Schedule header/,
    });
    const pipeline = new Pipeline(
      setHeader("Nats-Schedule", "@every 1h"),
      schedule(t.nc, "later.due", { waitOn, delayMs: 0 }),
    );
    for (const _ of [1, 2]) await pipeline.transform(message());
    assert.deepEqual(await t.fired(), ["later.due", "later.due"]);
    assert.equal(warnings.seen.length, 1);
  },
);

testSince("2.12", "every message near max_msg_size is either rejected or published", async () => {
  await using t = await withSchedules({ max_msg_size: 400 });
  // A long key makes the due message larger than the waiting one.
  const key = (_: unknown, msg: MutableMsg) => `${msg.data.length}`.padEnd(150, "k");
  const step = schedule(t.nc, "later.due", { waitOn, key, delayMs: 0, headers: { Kind: "é" } });
  const outcomes = await Promise.all(
    Array.from({ length: 100 }, (_, at) => step(message("x".repeat(100 + at))))
      .map((sent) => sent.then(() => "stored", ({ code }) => code)),
  );
  assert.deepEqual([...new Set(outcomes)], ["stored", 413]);
  assert.equal((await t.fired()).length, outcomes.indexOf(413));
  const sizes = (await t.stored("LATER"))
    .map(({ data, header }) => data.length + new TextEncoder().encode(`${header}`).length);
  assert.equal(Math.max(...sizes), 400);
});

testSince("2.12", "the call that an error quotes creates what is missing", async () => {
  await using t = await setUp();
  await t.addStream("PLAIN");
  await t.addStream("NARROW", { subjects: ["narrow.due"] });
  await t.addStream("STRICT", { discard: "new" });
  await t.addStream("WAITS", { allow_msg_schedules: true });
  const steps = [
    schedule(t.nc, "strict.due", { waitOn: "strict.wait", delayMs: HOUR }),
    // A new step each time, because a step trusts a stream's config for some seconds.
    (msg: MutableMsg) => schedule(t.nc, "due", { waitOn: "waits.here", delayMs: HOUR })(msg),
    async () => (await follow(t.nc, new Pipeline(), { stream: "EVENTS" })).stop(),
    schedule(t.nc, "none.due", { waitOn: "none.wait", delayMs: HOUR }),
    schedule(t.nc, () => "any.due", { waitOn: "any.wait", delayMs: HOUR }),
    schedule(t.nc, "plain.due", { waitOn: "plain.wait", delayMs: HOUR }),
    schedule(t.nc, "narrow.due", { waitOn: "narrow.wait", delayMs: HOUR }),
    persist(t.nc, "orders.priced"),
  ];
  for (const step of steps) {
    const [, call] = (await failureOf(step(message()))).message.match(/ with await (jsm\..*)$/);
    await new Function("jsm", `return ${call}`)(t.jsm);
    await step(message());
  }
});

testSince("2.12", "a step that replaces another's schedule is reported once", async () => {
  await using t = await withSchedules();
  using warnings = captureWarnings();
  const after = (delayMs: number | null) =>
    schedule(t.nc, "later.due", { waitOn, key, delayMs: () => delayMs });
  // To move or cancel it with a later message is what a key is for.
  for (const delayMs of [HOUR, 2 * HOUR, null]) await after(delayMs)(message());
  assert.deepEqual(warnings.seen, []);
  const twice = new Pipeline(after(HOUR), after(3 * HOUR));
  for (const _ of [1, 2]) await twice.transform(message());
  assert.equal(warnings.seen.length, 1);

  for (const name of ["remind", "expire"]) {
    await schedule(t.nc, () => `later.${name}`, { waitOn: "later.b", key, delayMs: HOUR })(
      message(),
    );
  }
  assert.equal(warnings.seen.length, 2);
  assert.match(warnings.seen[1], /on later.b; to keep both, give each step a waitOn of its own/);
});

testSince("2.12", "parts that share their message's id each get a schedule", async () => {
  await using t = await withSchedules();
  const pipeline = new Pipeline(
    json<string[]>(),
    setHeader("Nats-Msg-Id", "party-1"),
    each(items(), schedule(t.nc, "later.a", { waitOn, delayMs: 0, key: (guest: string) => guest })),
    each(items(), schedule(t.nc, "later.b", { waitOn, delayMs: 0 })),
  );
  for (const _ of [1, 2]) await pipeline.transform(message(`["x","y","z"]`));
  assert.deepEqual(await t.fired(), [..."aaabbb"].map((name) => `later.${name}`));
});
