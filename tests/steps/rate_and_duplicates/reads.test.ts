import assert from "node:assert/strict";
import { Kvm } from "@nats-io/kv";
import { consume } from "@msgpipe/msgpipe/jetstream";
import { dedupe, once, rateLimit } from "@msgpipe/msgpipe/steps";
import { readFromLeader } from "../../../src/internal/store/leader_read.ts";
import { captureWarnings, message } from "../../support/basics.ts";
import { setUp, testSince } from "../../support/nats.ts";

/** The user `old` may read buckets by direct get, and may not ask their leaders. */
const USERS = `
  no_auth_user: all
  authorization { users: [
    { user: all, password: all }
    { user: old, password: old, permissions: { publish: { deny: "$JS.API.STREAM.MSG.GET.>" } } }
  ] }`;

for (const user of ["all", "old"]) {
  testSince(
    "2.11",
    `a read after a write gets that write, on a cluster (user ${user})`,
    async () => {
      await using t = await setUp({ production: true, config: USERS });
      using warnings = captureWarnings();
      const store = await new Kvm(await t.open({ user, pass: user })).create("jobs");
      assert.equal(await readFromLeader(store, "a"), null);
      for (let n = 0; n < 20; n++) {
        const revision = await store.put("a", `${n}`);
        assert.equal((await readFromLeader(store, "a"))?.revision, revision);
      }
      assert.deepEqual([Reflect.get(store, "direct"), (await store.status()).values], [true, 1]);
      assert.equal(warnings.seen.length, user === "old" ? 1 : 0);
    },
  );
}

Deno.test("a user who may only use direct gets keeps working, and is told once", async () => {
  await using t = await setUp({ config: USERS });
  using warnings = captureWarnings();
  const store = await new Kvm(await t.open({ user: "old", pass: "old" })).create("jobs");
  let calls = 0;
  const step = once("charge", () => ++calls, { store, key: (_, msg) => msg.string() });
  for (const _ of [1, 2]) await Promise.all(["a", "b", "c"].map((key) => step(message(key))));
  assert.deepEqual([calls, warnings.seen.length], [3, 1]);
  assert.match(warnings.seen[0], /\$JS\.API\.STREAM\.MSG\.GET\.KV_jobs.*allow that subject/);
});

testSince("2.11", "a result that was deleted is not read from a replica that lags", async () => {
  await using t = await setUp({ production: true });
  const store = await new Kvm(t.nc).create("jobs");
  const writes = t.collect("$KV.jobs.>");
  let calls = 0;
  const step = once("charge", () => ++calls, { store, key: () => "a" });
  for (let n = 1; n <= 15; n++) {
    assert.equal((await step(message())).context.charge, n);
    await store.delete(writes[0].subject.slice("$KV.jobs.".length));
  }
});

Deno.test("a missing bucket gets an error with the call that creates it", async () => {
  await using t = await setUp();
  const deleted = await new Kvm(t.nc).create("deleted");
  await deleted.destroy();
  const stores = { deleted, missing: await new Kvm(t.nc).open("missing") };
  for (const [name, store] of Object.entries(stores)) {
    const options = { store, key: () => "a" };
    for (
      const step of [
        once("a", () => 1, options),
        dedupe((msg) => msg, { ...options, name: "a" }),
        rateLimit({ ...options, name: "a", limit: 1, perMs: 1 }),
      ]
    ) {
      const call = new RegExp(`create it: await new Kvm\\(nc\\).create\\("${name}"`);
      await assert.rejects(step(message()), { name: "Error", message: call });
    }
  }
  const hourly = rateLimit({ store: deleted, name: "a", limit: 1, perMs: 3_600_000 });
  await assert.rejects(hourly(message()), /create\("deleted", \{ ttl: 7200000 \}\)/);
  await t.addStream("IN");
  const options = { stream: "IN", consumer: { durable_name: "c" }, deadLetter: false } as const;
  const started = consume(t.nc, (msg) => msg, { ...options, ordered: { store: deleted } });
  await assert.rejects(started, /create it: await new Kvm\(nc\).create\("deleted"\)/);
  assert.throws(() => once("a", () => 1, { key: () => 1 } as never), /new Kvm\(nc\).create/);
});
