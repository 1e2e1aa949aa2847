import assert from "node:assert/strict";
import * as fc from "fast-check";
import { Pipeline } from "@msgpipe/msgpipe";
import { partitionOf, redrive } from "@msgpipe/msgpipe/jetstream";
import { tap } from "@msgpipe/msgpipe/steps";
import stored from "../../fixtures/roster.v1.json" with { type: "json" };
import { until } from "../../support/basics.ts";
import { IN_MEMORY, IS_PRODUCTION, testSince } from "../../support/nats.ts";
import { withPartitions } from "./support.ts";

const pass = new Pipeline();
const code = "PARTITIONS_UNUSABLE";

Deno.test("a set-up that cannot keep order is refused, with the fix", async () => {
  await using t = await withPartitions(2);
  await t.addStream("FLAT", { subjects: ["flat.new", "flat.old"] });
  await t.js.publish("in.orders.a");
  const config = (more: object) => ({ consumer: { durable_name: "c", ...more } });
  const cases: [object, RegExp][] = [
    [config({ filter_subject: "in.>" }), /holds the token {partition}/],
    [{ consumer: "c" }, /holds the token {partition}/],
    [{ ordered: { store: t.store } }, /give both, or neither/],
    [{ stream: "FLAT", ...config({ filter_subject: "flat.{partition}" }) }, /subject_transform/],
    [{}, /"orders" is no partition below 2.*partitionOf/],
  ];
  for (const [options, message] of cases) {
    await assert.rejects(t.start(pass, options), { code, message });
  }
  const bounded = { ...config({ max_deliver: 99 }), ordered: { store: t.store } };
  await assert.rejects(t.start(pass, bounded), /break the order; set it to -1/);
  assert.deepEqual(await t.jsm.consumers.list("IN").next(), []);
});

Deno.test("the count of partitions changes only when all are stopped and drained", async () => {
  await using t = await withPartitions(2);
  const first = await t.start(pass);
  await until(() => first.stats.partitions!.length);
  await assert.rejects(t.start(pass, { count: 3 }), { code, message: /give all the same count/ });
  await first.stop();
  await t.send("a0");
  await assert.rejects(t.start(pass, { count: 3 }), { code, message: /with the old count first/ });
  const draining = await t.start(pass);
  await t.settled();
  await draining.stop();
  await using grown = await t.start(pass, { count: 3 });
  await until(() => grown.stats.partitions!.length === 3);
});

Deno.test("a bucket that is gone is reported once, and work goes on when it is back", async () => {
  await using t = await withPartitions(1);
  await using runner = await t.start(pass, { leaseMs: IS_PRODUCTION ? 2000 : 500 });
  await until(() => runner.stats.partitions!.length);
  const { config } = await t.jsm.streams.info("KV_leases");
  await t.jsm.streams.delete("KV_leases");
  await until(() => runner.stats.state === "reconnecting");
  await t.send("a0");
  assert.equal(runner.stats.received, 0);
  await t.jsm.streams.add(config);
  await until(() => runner.stats.ok === 1 && runner.stats.state === "running");
  assert.equal(t.errors.filter(({ message }) => message.includes("bucket")).length, 1);
});

testSince(
  "2.10",
  "a stream's partition() feeds ordered and redrive, if the counts agree",
  async () => {
    await using t = await withPartitions(3);
    const subject_transform = { src: "in.*", dest: "in.{{partition(3,1)}}.{{wildcard(1)}}" };
    await t.jsm.streams.update("IN", { subjects: ["in.*"], subject_transform });
    await assert.rejects(t.start(pass, { count: 4 }), { code, message: /partition\(3,1\)/ });
    let runs = 0;
    await using runner = await t.start(tap(() => assert.ok(runs++)), { attempts: 1 });
    await t.js.publish("in.ann");
    await until(() => runner.stats.dead);
    await redrive(t.nc, { stream: "DEAD" });
    await until(() => runner.stats.ok);
  },
);

testSince("2.10", "partitionOf gives the number that the server's partition() gives", async () => {
  await using t = await withPartitions(1);
  const token = fc.string({ unit: "grapheme", minLength: 1 }).filter((key) => !/[\s.*>]/.test(key));
  const keys = fc.array(fc.tuple(token, token), { minLength: 10, maxLength: 10 });
  const property = fc.asyncProperty(
    fc.integer({ min: 1, max: 100_000 }),
    keys,
    async (n, pairs) => {
      const dest = `p.{{partition(${n},1)}}.{{partition(${n},1,2)}}.$1.$2`;
      await t.addStream("P", { ...IN_MEMORY, subject_transform: { src: "p.*.*", dest } });
      for (const [a, b] of pairs) await t.js.publish(`p.${a}.${b}`);
      const stored = (await t.stored("P")).map(({ subject }) => subject);
      await t.jsm.streams.delete("P");
      const ours = pairs.map(([a, b]) =>
        `p.${partitionOf(a, n)}.${partitionOf(a + b, n)}.${a}.${b}`
      );
      assert.deepEqual(stored, ours);
    },
  );
  await fc.assert(property, { seed: 12, numRuns: 50 });
});

Deno.test("a membership of version 1 is taken over, with its record of a message that crashes", async () => {
  await using t = await withPartitions(2);
  await t.js.publish("in.0.a", "crashes");
  const config = { durable_name: "c-0", filter_subject: "in.0.>", ack_wait: 3600e9 };
  await t.jsm.consumers.add("IN", { ...config, ack_policy: "explicit" });
  (await (await t.js.consumers.get("IN", "c-0")).next())!.nak();
  await t.store.put(stored.key, JSON.stringify(stored.roster));
  await t.store.put(`${stored.key}.0`, JSON.stringify(stored.soloRuns));
  await using runner = await t.start(pass, { attempts: 1 });
  await until(() => runner.stats.dead);
  assert.deepEqual([runner.stats.partitions, await t.texts("DEAD")], [[0, 1], ["crashes"]]);
});
