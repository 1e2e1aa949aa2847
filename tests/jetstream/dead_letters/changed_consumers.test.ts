// A change of the partition count, or of a durable's name, strands no message and no dead letter.

import assert from "node:assert/strict";
import { Pipeline } from "@msgpipe/msgpipe";
import { deadLetters, partitionOf, redrive } from "@msgpipe/msgpipe/jetstream";
import { guard, tap } from "@msgpipe/msgpipe/steps";
import { until } from "../../support/basics.ts";
import { testSince } from "../../support/nats.ts";
import { withPartitions } from "../ordered/support.ts";
import { withStreams } from "../streams.ts";
import { failRest, runRest, sendBack } from "./support.ts";

type Partitions = Awaited<ReturnType<typeof withPartitions>>;

const KEYS = [..."abcdefgh"];
const ALL_SENT = { sent: KEYS.length, skipped: 0, failed: 0 };
const subjectOf = (key: string, count: number) => `in.${partitionOf(key, count)}.${key}`;
const codesOf = ({ errors }: Partitions) => errors.map((error) => Object(error).code);

async function failAll(t: Partitions, count: number): Promise<void> {
  await using runner = await t.start(guard(() => false), { count });
  await until(() => runner.stats.dead === KEYS.length);
  await t.settled();
}

/** Starts workers with this count, and checks that each key then runs on its new partition. */
async function expectRuns(t: Partitions, count: number, sendAll: () => Promise<unknown>) {
  const subjects: string[] = [];
  const record = tap((_, msg) => {
    if (msg.headers?.has("Msgpipe-Redrive")) subjects.push(msg.subject);
  });
  await using _ = await t.start(record, { count });
  await sendAll();
  await until(() => subjects.length === KEYS.length);
  assert.deepEqual(subjects.sort(), KEYS.map((key) => subjectOf(key, count)).sort());
  assert.deepEqual(await t.stored("DEAD"), []);
}

for (const [before, after, subjects] of [[2, 5, "in.*"], [4, 3, "in.*"], [4, 2, "in.>"]] as const) {
  testSince(
    "2.10",
    `dead letters follow their keys when a transform of ${subjects} goes from ${before} to ${after} partitions`,
    async () => {
      await using t = await withPartitions(before);
      const partitionBy = (count: number) =>
        t.jsm.streams.update("IN", {
          subjects: [subjects],
          subject_transform: { src: "in.*", dest: `in.{{partition(${count},1)}}.$1` },
        });
      await partitionBy(before);
      for (const key of KEYS) await t.js.publish(`in.${key}`);
      await failAll(t, before);
      await partitionBy(after);
      if (after < before) await t.jsm.consumers.delete("IN", `c-${before - 1}`);
      await expectRuns(t, after, async () => {
        assert.deepEqual(await redrive(t.nc, { stream: "DEAD" }), ALL_SENT);
      });
      assert.ok(!codesOf(t).includes("PARTITIONS_CHANGED"));
    },
  );
}

Deno.test("where publishers choose the partition, old dead letters are reported, and take a new subject", async () => {
  await using t = await withPartitions(4);
  await t.send(KEYS.join(" "));
  await failAll(t, 4);
  await t.jsm.consumers.delete("IN", "c-3");
  await expectRuns(t, 3, async () => {
    assert.match(t.errors.at(-1)!.message, /dead letters on "dead.in" still have their old/);
    assert.equal(codesOf(t).at(-1), "PARTITIONS_CHANGED");
    for await (const deadLetter of deadLetters(t.nc, { stream: "DEAD" })) {
      if (deadLetter.consumer === "c-3") {
        await assert.rejects(deadLetter.redrive(), /key's new subject/);
      }
      await assert.rejects(deadLetter.redrive({ subject: "in.*" }), /redrive: subject/);
      await assert.rejects(deadLetter.redrive({ subject: "out.a" }));
      await deadLetter.redrive({ subject: subjectOf(deadLetter.subject.split(".")[2], 3) });
    }
  });
  assert.deepEqual(await t.stored("OUT"), []);
});

Deno.test("after a crash, a lower count is refused until a worker with the old count has finished", async () => {
  await using t = await withPartitions(4);
  const code = "PARTITIONS_UNUSABLE";
  const pass = new Pipeline();
  const doomed = await t.open();
  const crashed = await t.start(pass, { leaseMs: 1000 }, doomed);
  await until(() => crashed.stats.partitions!.length === 4);
  await doomed.close();
  await crashed.done.catch(() => {});
  await t.send(KEYS.join(" "));
  await assert.rejects(t.start(pass, { count: 2 }), { code, message: /start one with the old/ });

  const draining = await t.start(pass);
  await until(() => draining.stats.ok === KEYS.length);
  await draining.stop();
  await using lowered = await t.start(pass, { count: 2 });
  await until(() => lowered.stats.partitions!.length === 2);
  assert.ok(!codesOf(t).includes("PARTITIONS_CHANGED"));

  // A publisher that still has the old count.
  await t.js.publish("in.3.z");
  await (await t.start(pass, { count: 2 })).stop();
  assert.match(t.errors.at(-1)!.message, /"c-3" is left over .* still has messages/);
});

Deno.test("a lower count is refused although the bucket has forgotten the old one", async () => {
  await using t = await withPartitions(4);
  await (await t.start(new Pipeline())).stop();
  await t.js.publish("in.3.a");
  await t.js.publish("in.0.b");
  await t.store.delete("mp1-order.IN.c");
  await assert.rejects(t.start(new Pipeline(), { count: 2 }), {
    code: "PARTITIONS_UNUSABLE",
    message: /"c-3" is left over .* with the old count first/,
  });
});

for (const renamed of ["before", "after"]) {
  Deno.test(`in a work queue, a durable that is renamed ${renamed} a redrive runs its messages`, async () => {
    await using t = await withStreams();
    await t.addStream("JOBS", { retention: "workqueue" });
    for (const text of ["1", "2"]) await t.js.publish("jobs.a", text);
    await failRest(t, "JOBS", "old");
    if (renamed === "after") assert.equal((await sendBack(t)).sent, 2);
    await t.jsm.consumers.delete("JOBS", "old");
    await t.jsm.consumers.add("JOBS", { durable_name: "new", ack_policy: "explicit" });
    if (renamed === "before") assert.equal((await sendBack(t)).sent, 2);
    assert.deepEqual(await runRest(t, "JOBS", "new"), ["1", "2"]);
  });
}
