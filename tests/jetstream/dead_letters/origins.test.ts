// A redrive into a stream that copies from others.

import assert from "node:assert/strict";
import type { StreamSource } from "@nats-io/jetstream";
import { tap } from "@msgpipe/msgpipe/steps";
import { freePort } from "../../../scripts/commands.ts";
import { until } from "../../support/basics.ts";
import { numbers } from "../../support/dead_letters.ts";
import { IN_MEMORY, setUp, testSince } from "../../support/nats.ts";
import { type Streams, withStreams } from "../streams.ts";
import { copied, failRest, runRest, sendBack } from "./support.ts";

const toAll = (...regions: string[]) => regions.map((one) => ({ src: `${one}.>`, dest: "all.>" }));
const subjectsIn = async (t: Streams, name: string) =>
  (await t.stored(name)).map(({ subject }) => subject);

/** Makes dead letters of these messages of IN, as the stream COPY has them. */
async function failCopies(t: Streams, config: object, payloads: string[]): Promise<void> {
  await t.jsm.streams.add({ name: "COPY", sources: [{ name: "IN" }], ...config });
  await t.send(...payloads);
  await copied(t, "COPY", payloads.length);
  await failRest(t, "COPY");
}

Deno.test("a dead letter goes back through its own origin, of two that have had its subject", async () => {
  await using t = await withStreams();
  await t.addStream("OLD", { subjects: ["was"] });
  await failCopies(t, { sources: [{ name: "OLD" }, { name: "IN" }] }, ["x"]);
  await t.jsm.streams.update("IN", { subjects: ["now"] });
  await t.jsm.streams.update("OLD", { subjects: ["in.>"] });
  assert.match((await sendBack(t)).reasons[0], /no subject .* leads to "in.a"/);
  assert.deepEqual(await t.stored("OLD"), []);
});

const LAYOUTS: Record<string, StreamSource[]> = {
  "two streams": [
    { name: "EU", subject_transforms: toAll("eu") },
    { name: "US", subject_transforms: toAll("us") },
  ],
  "two transforms of one source": [{ name: "BOTH", subject_transforms: toAll("eu", "us") }],
  "one stream, sourced twice": [
    { name: "BOTH", subject_transforms: toAll("eu") },
    { name: "BOTH", subject_transforms: toAll("us") },
  ],
};

for (const [layout, sources] of Object.entries(LAYOUTS)) {
  testSince("2.10", `a letter goes back through its own origin, of ${layout}`, async () => {
    await using t = await withStreams();
    const isOne = sources[0].name === "BOTH";
    if (isOne) await t.addStream("BOTH", { subjects: ["eu.>", "us.>"] });
    else for (const name of ["EU", "US"]) await t.addStream(name);
    await t.jsm.streams.add({ name: "ALL", sources });
    // The dead letters are of a stream that is one more hop away.
    await t.jsm.streams.add({ name: "FAR", sources: [{ name: "ALL" }] });
    await t.js.publish("us.a", "x");
    for (const name of ["ALL", "FAR"]) await copied(t, name, 1);
    for (const name of ["ALL", "FAR"]) await failRest(t, name);
    assert.deepEqual(await sendBack(t), { sent: 2, skipped: 0, failed: 0, reasons: [] });
    assert.deepEqual(await subjectsIn(t, isOne ? "BOTH" : "US"), ["us.a", "us.a", "us.a"]);
    assert.deepEqual([await runRest(t, "ALL"), await runRest(t, "FAR")], [["x"], ["x"]]);
  });
}

testSince("2.10", "a letter stays if its origin can no longer be told", async () => {
  await using t = await withStreams();
  for (const name of ["EU", "US"]) await t.addStream(name);
  await t.jsm.streams.add({ name: "ALL", sources: LAYOUTS["two streams"] });
  await t.jsm.streams.add({ name: "FAR", sources: [{ name: "ALL" }] });
  await t.js.publish("us.a", "x");
  await copied(t, "FAR", 1);
  await failRest(t, "FAR");
  await t.jsm.streams.purge("ALL");
  assert.match((await sendBack(t)).reasons[0], /"ALL" gets "all.a" from several origins/);
  assert.deepEqual([await t.texts("EU"), await t.texts("US")], [[], ["x"]]);
});

for (const kind of ["source", "mirror"]) {
  Deno.test(`the limits of a ${kind}'s copy are heeded, for two runs at once too`, async () => {
    await using t = await withStreams();
    const from = kind === "mirror" ? { sources: undefined, mirror: { name: "IN" } } : {};
    await failCopies(t, from, numbers(8));
    await t.jsm.streams.update("COPY", { max_msgs: 5 });
    const [a, b] = await Promise.all([sendBack(t), sendBack(t, {}, await t.open())]);
    assert.equal(a.sent + b.sent, 5);
    assert.match(a.reasons.at(-1)!, /"COPY" is at its max_msgs of 5/);
    assert.deepEqual(await runRest(t, "COPY"), numbers(5));
    assert.deepEqual(await t.texts("DEAD"), ["6", "7", "8"]);
  });
}

Deno.test("a dead letter is removed although a work queue's worker acks the copy at once", async () => {
  await using t = await withStreams();
  await failCopies(t, { retention: "workqueue" }, numbers(20));
  const ran: string[] = [];
  await using _ = await t.start(tap((_, msg) => ran.push(msg.string())), { stream: "COPY" });
  assert.deepEqual(await sendBack(t), { sent: 20, skipped: 0, failed: 0, reasons: [] });
  await until(() => ran.length === 20);
  assert.deepEqual(ran, numbers(20));
});

Deno.test("a dead letter stays if its stream does not copy the message, and no more are sent after it", async () => {
  await using t = await withStreams();
  await t.jsm.streams.delete("IN");
  await t.addStream("IN", IN_MEMORY);
  await failCopies(t, {}, numbers(3));
  // The link's consumer goes with the stream. The copy looks for it again only after many seconds.
  await t.jsm.streams.delete("IN");
  await t.addStream("IN", { ...IN_MEMORY, retention: "interest" });
  const { sent, reasons } = await sendBack(t, { jetstream: { timeout: 1500 } });
  assert.deepEqual([sent, await t.texts("DEAD")], [0, numbers(3)]);
  assert.match(reasons[0], /"IN" has stored it, but it was not seen in "COPY"/);
  assert.match(reasons[2], /did not copy the last letter's message/);
  assert.equal((await t.jsm.streams.info("IN")).state.last_seq, 1);
});

Deno.test("a message that is too large for the copy is not sent, which would block its source", async () => {
  await using t = await withStreams();
  await failCopies(t, {}, ["x".repeat(1000)]);
  await t.jsm.streams.update("COPY", { max_msg_size: 500 });
  assert.match((await sendBack(t)).reasons[0], /max_msg_size/);
  assert.equal((await t.stored("IN")).length, 1);
});

Deno.test("a dead letter goes back through an origin in another domain", async () => {
  const port = freePort();
  await using hub = await setUp({
    jetstream: "domain: hub",
    firstConfig: `leafnodes { listen: "127.0.0.1:${port}" }`,
  });
  await using t = await withStreams({
    jetstream: "domain: leaf",
    config: `leafnodes { remotes: [{ url: "nats://127.0.0.1:${port}" }] }`,
  });
  await hub.addStream("EU");
  await until(() => t.js.publish("eu.a", "x", { msgID: "x" }).catch(() => false));
  await t.jsm.streams.add({ name: "COPY", sources: [{ name: "EU", domain: "hub" }] });
  await copied(t, "COPY", 1);
  await failRest(t, "COPY");
  const result = await sendBack(t, { jetstream: { domain: "leaf" } });
  assert.deepEqual(result, { sent: 1, skipped: 0, failed: 0, reasons: [] });
  assert.deepEqual([await runRest(t, "COPY"), (await hub.stored("EU")).length], [["x"], 2]);
});
