import assert from "node:assert/strict";
import { Postponed } from "@msgpipe/msgpipe";
import { tap } from "@msgpipe/msgpipe/steps";
import { failureOf, until } from "../../support/basics.ts";
import { isAtLeast } from "../../support/nats.ts";
import { lasting } from "../doubts.ts";
import { withPartitions } from "./support.ts";

Deno.test("more partitions than the server allows consumers are refused, and none is left", async () => {
  await using t = await withPartitions(8);
  await t.addStream("FEW", { max_consumers: 5 });
  await t.jsm.consumers.add("FEW", { durable_name: "other", ack_policy: "explicit" });
  const consumer = { durable_name: "c", filter_subject: "few.{partition}.>" };
  const error = await failureOf(t.start(tap(() => {}), { stream: "FEW", consumer }));
  assert.equal(error.code, "PARTITIONS_UNUSABLE");
  assert.match(error.message, /only 4 of the 8 .* lower ordered.partitions/);
  const left = await t.jsm.consumers.list("FEW").next();
  assert.deepEqual(left.map(({ name }) => name), ["other"]);
});

Deno.test("maxPendingBytes bounds the process, and starves none of its partitions", async () => {
  await using t = await withPartitions(32);
  for (let at = 0; at < 32; at++) await t.js.publish(`in.${at}.a`, new Uint8Array(200_000));
  let [running, most] = [0, 0];
  const step = tap(async () => {
    most = Math.max(most, ++running);
    await lasting(100);
    running--;
  });
  await using runner = await t.start(step, { maxPendingBytes: 1e6, concurrency: 64 });
  await until(() => runner.stats.ok === 32);
  // An older server is not asked to count bytes, so each partition's first message has any size.
  if (isAtLeast("2.10.27")) assert.ok(most <= 6, `${most} messages of 200 KB were held`);
});

Deno.test("a message larger than its partition's share of maxPendingBytes holds up no other key", async () => {
  await using t = await withPartitions(16);
  const step = tap((_, msg) =>
    msg.subject.endsWith("waits") && Promise.reject(new Postponed(60_000))
  );
  // Each share is 512 KiB, as it is by default with 64 partitions.
  await using runner = await t.start(step, { maxPendingBytes: 8 * 2 ** 20 });
  const large = new Uint8Array(600_000);
  await t.js.publish("in.0.waits");
  await t.js.publish("in.0.runs", large);
  await until(() => runner.stats.ok === 1);
  // This partition now holds more than its share, and neither it nor any other stops pulling.
  await t.js.publish("in.0.waits", large);
  await until(() => runner.stats.received === 3);
  for (let round = 1; round <= 2; round++) {
    for (let at = 0; at < 16; at++) await t.js.publish(`in.${at}.runs`);
    await until(() => runner.stats.ok === 1 + 16 * round);
  }
  assert.deepEqual(t.errors, []);
});
