import assert from "node:assert/strict";
import type { StreamConfig } from "@nats-io/jetstream";
import { Kvm } from "@nats-io/kv";
import { waitingKeys } from "@msgpipe/msgpipe/jetstream";
import { updateEntry } from "../../../src/jetstream/bucket_entry.ts";
import { type Membership, removeMember } from "../../../src/jetstream/ordered/membership.ts";
import { problemWithParking } from "../../../src/jetstream/parking/check.ts";
import { failureOf, until } from "../../support/basics.ts";
import { endpoints, HOUR, series, withParking } from "./support.ts";

Deno.test("a stream that could drop or move parked messages is refused, with the fix", () => {
  const source = { name: "IN", storage: "file", num_replicas: 3 } as StreamConfig;
  const fit = {
    ...source,
    subjects: ["parked.>"],
    retention: "limits",
    discard: "old",
    max_age: 0,
  };
  const problemOf = (change: object, version = "2.11.0") =>
    problemWithParking({ ...fit, ...change } as StreamConfig, "parked.IN.c.>", source, version);
  const perSubject = { max_msgs_per_subject: 9, discard: "new" };
  const table: [object, RegExp | undefined][] = [
    [{}, undefined],
    [{ max_msgs: 9, max_bytes: 9000, discard: "new" }, undefined],
    [{ ...perSubject, discard_new_per_subject: true }, undefined],
    [{ subject_transform: { src: "other.>", dest: "x.>" } }, undefined],
    [perSubject, /max_msgs_per_subject; set that to -1/],
    [{ max_msgs: 9 }, /max_msgs and discards old messages; set its discard to "new"/],
    [{ max_bytes: 9000 }, /max_bytes and discards old/],
    [{ max_age: 1e9 }, /max_age; set that to 0/],
    [{ retention: "interest" }, /interest retention/],
    [{ retention: "workqueue" }, /workqueue retention/],
    [{ storage: "memory" }, /memory storage, unlike stream "IN"/],
    [{ num_replicas: 1 }, /only 1 of 3 replicas/],
    [{ deny_purge: true }, /deny_purge/],
    [{ sealed: true }, /sealed/],
    [{ no_ack: true }, /no_ack/],
    [{ subjects: ["parked.*.*.*"] }, /only some of "parked.IN.c.>"/],
    [{ subject_transform: { src: "parked.>", dest: "x.>" } }, /subject_transform/],
  ];
  for (const [change, problem] of table) {
    if (problem) assert.match(problemOf(change) ?? "", problem);
    else assert.equal(problemOf(change), undefined);
  }
  assert.match(problemOf({ max_bytes: 9000, discard: "new" }, "2.9.10") ?? "", /use max_msgs/);
});

Deno.test("a start with a bad park is refused, and creates no consumer", async () => {
  await using t = await withParking({ max_age: 3600e9 });
  const { deliver } = endpoints();
  const refusal = async (options: Parameters<typeof t.start>[1]) => {
    const { code, message } = await failureOf(t.start(deliver, options));
    return `${code} ${message}`;
  };
  assert.match(await refusal({}), /^PARKING_STREAM_UNUSABLE .*"PARKED".*max_age/);
  assert.match(await refusal({ park: "aside" }), /^PARKING_STREAM_NOT_FOUND .*\["aside\.>"\]/);
  assert.match(await refusal({ park: "in.c" }), /^PARKING_STREAM_UNUSABLE .*its own parked/);
  assert.match(await refusal({ park: "parked.>" }), /ordered\.park must be .*wildcard/);
  assert.match(await refusal({ key: undefined }), /ordered\.park needs the key option/);
  assert.deepEqual(await t.jsm.consumers.list("IN").next(), []);
  // The consumer's own stream will do, where its filter leaves the subjects out.
  await using _ = await t.start(deliver, { park: "in.parked" });
});

Deno.test("while keys are parked, a start that would pass them by is refused", async () => {
  await using t = await withParking();
  const { down, delivered, deliver } = endpoints("a");
  await t.send(series("a", 12));
  {
    await using runner = await t.start(deliver);
    await until(() => runner.stats.parkedMessages === 12);
  }
  const partitioned = {
    consumer: { durable_name: "c", filter_subject: "in.{partition}.*" },
    ordered: { store: t.store, partitions: 2, park: "parked" },
  };
  for (const options of [{ park: false }, { park: "parked.more" }, partitioned] as const) {
    const { code, message } = await failureOf(t.start(deliver, options));
    assert.equal(code, "KEYS_PARKED");
    assert.match(message, /ordered\.park "parked" and no partitions .*"parked\.IN\.c\.>"/);
  }

  down.clear();
  {
    await using _ = await t.start(deliver);
    await t.drained();
  }
  await using runner = await t.start(deliver, { park: false });
  await t.send(["a12"]);
  await until(() => runner.stats.ok === 1);
  assert.deepEqual([delivered, runner.stats.parkedKeys], [series("a", 13), undefined]);
});

Deno.test("in a deploy that adds park, nothing is parked until every process has it", async () => {
  await using t = await withParking();
  const { failed, deliver } = endpoints("a");
  const key = "mp1-order.IN.c";
  const older = { id: "older", beat: 1, leaseMs: HOUR, leaving: true };
  await t.store.put(key, JSON.stringify({ v: 1, partitions: 0, members: [older], owners: [null] }));
  await using owner = await t.start(deliver);
  await t.send(series("a", 12));
  await until(() => failed.length > 3);
  assert.equal(owner.stats.parkedKeys, 0);
  await updateEntry<Membership>(t.store, key, (membership) => {
    removeMember(membership!, older.id);
    return membership;
  });
  await until(() => owner.stats.parkedMessages === 12);
});

Deno.test("a process without park that takes over parked keys fails, and runs nothing", async () => {
  await using t = await withParking();
  const { delivered, deliver } = endpoints();
  const owner = await t.start(deliver);
  await until(() => owner.stats.partitions!.length === 1);
  await using other = await t.start(deliver, { park: false });
  // As if the owner had parked a key just before it saw the other join.
  await t.store.put(
    "mp1-order.IN.c.parking",
    `{"v":1,"park":"parked","stream":"PARKED","partitions":0}`,
  );
  await t.js.publish("parked.IN.c.0.k-a");
  await owner.stop();
  await t.send(["a1"]);
  assert.equal((await failureOf(other.done)).code, "KEYS_PARKED");
  assert.deepEqual(delivered, []);
});

Deno.test("the permissions that the manual lists are enough to park and to drain", async () => {
  const manual = await Deno.readTextFile(
    new URL("../../../docs/guides/parking.md", import.meta.url),
  );
  const listed = /## Permissions[^]*?```text\n([^]*?)```/.exec(manual)![1]
    .replaceAll("parked.hooks", "parked").replaceAll("HOOKS", "IN").replaceAll("sender", "c");
  const withoutParking = `"$JS.API.*.*.IN", "$JS.API.*.*.*.IN", "$JS.API.CONSUMER.>", "$JS.ACK.>"
    "$KV.leases.>", "$JS.API.*.*.KV_leases", "$JS.API.*.*.*.KV_leases", "$JS.API.INFO"`;
  const config = `no_auth_user: admin
    authorization { users: [
      { user: admin, password: admin }
      { user: worker, password: worker, permissions: {
        publish: [${withoutParking}\n${listed}], subscribe: "_INBOX.>"
      } }
    ] }`;
  await using t = await withParking({}, { config });
  const nc = await t.open({ user: "worker", pass: "worker" });
  const { down, delivered, deliver } = endpoints("a");
  await t.send(series("a", 12));
  await using runner = await t.start(deliver, { nc, deadLetter: false, backoff: HOUR });
  await until(() => runner.stats.parkedMessages === 12);
  down.clear();
  const store = await new Kvm(nc).open("leases");
  for await (const key of waitingKeys(nc, { stream: "IN", consumer: "c", store })) {
    await key.retryNow();
  }
  await t.drained();
  assert.deepEqual([delivered, t.errors.length], [series("a", 12), 1]);
});
