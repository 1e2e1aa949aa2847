import assert from "node:assert/strict";
import { Pipeline } from "@msgpipe/msgpipe";
import { persist, redrive } from "@msgpipe/msgpipe/jetstream";
import { guard } from "@msgpipe/msgpipe/steps";
import { failureOf, message, until } from "../../support/basics.ts";
import { isAtLeast, testSince } from "../../support/nats.ts";
import { withStreams } from "../streams.ts";

const pass = new Pipeline();
const config = (more: object) => ({ consumer: { durable_name: "c", ...more } });

Deno.test("each refusal at the start has a code", async () => {
  await using t = await withStreams();
  await t.addStream("MUTE", { no_ack: true });
  await t.addStream("SEALED");
  await t.jsm.streams.update("SEALED", { sealed: true } as never);
  const cases: [object, string][] = [
    [{ stream: "NONE" }, "STREAM_NOT_FOUND"],
    [{ consumer: "none" }, "CONSUMER_NOT_FOUND"],
    [config({ ack_policy: "all" }), "CONSUMER_UNUSABLE"],
    [config({ priority_policy: "overflow", priority_groups: ["a"] }), "CONSUMER_UNUSABLE"],
    [{ deadLetter: "nowhere" }, "DEAD_LETTER_STREAM_NOT_FOUND"],
    [{ deadLetter: "mute.a" }, "DEAD_LETTER_STREAM_UNUSABLE"],
    [{ deadLetter: "sealed.a" }, "DEAD_LETTER_STREAM_UNUSABLE"],
  ];
  for (const [options, code] of cases) await assert.rejects(t.start(pass, options), { code });
  await assert.rejects(redrive(t.nc, { stream: "NONE" }), { code: "STREAM_NOT_FOUND" });
});

Deno.test("a config that differs from the durable's is reported, refused or applied", async () => {
  await using t = await withStreams();
  const first = { filter_subject: "in.a", ack_wait: 5e9, max_deliver: -1, description: "" };
  for (const _ of [1, 2]) await (await t.start(pass, config(first))).stop();
  assert.deepEqual(t.errors.length, 0);

  const later = config({ ...first, max_ack_pending: 1 });
  const limit = async () => (await t.jsm.consumers.info("IN", "c")).config.max_ack_pending;
  await (await t.start(pass, later)).stop();
  assert.match(t.errors.splice(0).join("|"), /^[^|]*max_ack_pending is 1000, not 1;[^|]*$/);
  await assert.rejects(t.start(pass, { ...later, onDrift: "refuse" }), { code: "CONSUMER_DRIFT" });
  assert.equal(await limit(), 1000);
  await (await t.start(pass, { ...later, onDrift: "update" })).stop();
  assert.deepEqual([await limit(), t.errors], [1, []]);

  await assert.rejects(t.start(pass, { ...config({ deliver_policy: "new" }), onDrift: "update" }), {
    code: "CONSUMER_DRIFT",
    message: /update failed.*new durable_name/,
  });
  await assert.rejects(t.start(pass, { ...config({ max_deliver: 2 }), onDrift: "update" }), {
    code: "CONSUMER_UNUSABLE",
  });
});

Deno.test("dead letters that come back by way of a source are refused, unless its filter leaves them out", async () => {
  await using t = await withStreams();
  await t.jsm.streams.add({ name: "SOME", sources: [{ name: "IN", filter_subject: "in.a" }] });
  await t.jsm.streams.add({ name: "COPY", mirror: { name: "DEAD" } });
  await t.jsm.streams.add({ name: "FAR", sources: [{ name: "COPY" }] });
  await t.addStream("LOUD", { republish: { src: "loud.>", dest: "in.>" } });
  await (await t.start(pass, { stream: "SOME", deadLetter: "in.dead" })).stop();
  for (const options of [{ stream: "FAR" }, { deadLetter: "loud.a" }]) {
    await assert.rejects(t.start(pass, options), /own dead letters/);
  }
});

testSince("2.10", "dead letters that come back through a transform are refused", async () => {
  await using t = await withStreams();
  await t.jsm.streams.update("IN", { subject_transform: { src: "in.dead", dest: "in.a" } });
  const options = { deadLetter: "in.dead", ...config({ filter_subject: "in.a" }) };
  await assert.rejects(t.start(pass, options), /own dead letters on "in.a"/);
});

Deno.test("a header that the stream will never take is a rejection", async () => {
  await using t = await withStreams();
  const refused: Record<string, string>[] = [
    { "Nats-Rollup": "all" },
    { "Nats-Expected-Stream": "OTHER" },
    ...isAtLeast("2.11") ? [{ "Nats-TTL": "5s" }] : [],
    ...isAtLeast("2.12") ? [{ "Nats-Incr": "+1" }] : [],
    ...isAtLeast("2.12") ? [{ "Nats-Schedule": "@at 2099-01-01T00:00:00Z" }] : [],
    ...isAtLeast("2.12") ? [{ "Nats-Batch-Id": "a", "Nats-Batch-Sequence": "1" }] : [],
  ];
  for (const headers of refused) {
    const error = await failureOf(persist(t.nc, "out.a", { headers })(message()));
    assert.equal(error.code, 400, error.message);
  }
  const raced = persist(t.nc, "out.a", { headers: { "Nats-Expected-Last-Sequence": 7 } });
  await assert.rejects(raced(message()), { name: "Error" });
});

const manual = Deno.readTextFileSync(new URL("../../../docs/jetstream.md", import.meta.url));
const permissions = manual.match(/^permissions \{[^]*?^\}/m)![0];

for (
  const [which, block] of Object.entries({
    "the manual's permissions": permissions,
    "a permission to list streams, and none to name them": permissions.replace("NAMES", "LIST"),
  })
) {
  Deno.test(`${which} will do for consume`, async () => {
    await using t = await withStreams({
      config: `authorization { users: [{ user: all, password: p }, { user: few, password: p
        ${block}
      }] }`,
    }, { user: "all", pass: "p" });
    await t.addStream("ORDERS");
    await t.addStream("PRICED");
    for (const order of ["good", "bad"]) await t.js.publish("orders.new", order);
    const nc = await t.open({ user: "few" });
    const pipeline = new Pipeline(
      guard((_, m) => m.string() === "good"),
      persist(nc, "priced.new"),
    );
    await using runner = await t.start(pipeline, {
      stream: "ORDERS",
      consumer: { durable_name: "pricing" },
      deadLetter: "dead.orders",
    }, nc);
    await until(async () => (await t.jsm.consumers.info("ORDERS", "pricing")).ack_floor.stream_seq);
    await until(() => runner.stats.dead);
    assert.deepEqual([await t.texts("PRICED"), await t.texts("DEAD")], [["good"], ["bad"]]);
  });
}
