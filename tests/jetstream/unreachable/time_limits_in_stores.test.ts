/** A time limit around the steps that wait for a store, or for a key that another message has. */

import assert from "node:assert/strict";
import { jetstream } from "@nats-io/jetstream";
import { Kvm } from "@nats-io/kv";
import { Objm } from "@nats-io/obj";
import { Pipeline } from "@msgpipe/msgpipe";
import { persist } from "@msgpipe/msgpipe/jetstream";
import { dedupe, offload, once, rateLimit, retry, tap, timeout } from "@msgpipe/msgpipe/steps";
import { natsFaultIn, waitForTurn } from "../../../src/internal/nats_fault/waits.ts";
import { message, never, until } from "../../support/basics.ts";
import { lasting, STEPS_WITH_A_STORE } from "../doubts.ts";
import { withStreams } from "../streams.ts";
import { expectToWait, hang, LIMIT_MS, MODES, withFarLink } from "./time_limits.ts";

for (const [name, stepOf] of Object.entries(STEPS_WITH_A_STORE)) {
  Deno.test(`under a timeout, ${name} spends no attempt while its store is unreachable`, async () => {
    await using setup = await withFarLink();
    const js = jetstream(setup.far, { timeout: 1500 });
    const [store, files] = [await new Kvm(js).create("far"), await new Objm(js).create("files")];
    const reference = await offload({ store: files, overBytes: 0 })(message("large"));
    const step = timeout(stepOf(store, files), LIMIT_MS);
    const payload = name === "restore" ? reference.string() : "a";
    await expectToWait(setup, step, await MODES.ordered(setup.t.nc), payload);
  });
}

Deno.test("a timeout spends no attempt while once cannot store its result", async () => {
  await using setup = await withFarLink();
  const { t, link, far } = setup;
  const store = await new Kvm(far).create("far");
  let calls = 0;
  const call = once("call", () => (link.stall(), ++calls), { store, key: () => "one" });
  await using runner = await t.start(timeout(call, LIMIT_MS), MODES.isDown());
  await t.send("a");
  await until(() => runner.stats.failed >= 3 || runner.stats.dead > 0);
  link.resume();
  await t.settled();
  assert.deepEqual([await t.texts("DEAD"), calls], [[], 1]);
});

Deno.test("a call of once that always hangs becomes a dead letter, though each retry waits for its lease", async () => {
  await using t = await withStreams();
  const store = await new Kvm(t.nc).create("calls");
  let calls = 0;
  const call = once("call", () => (calls++, never()), { store, key: () => "one", leaseMs: 60_000 });
  await using runner = await t.start(timeout(call, LIMIT_MS), { ...MODES.isDown(), attempts: 2 });
  await t.send("a");
  await until(() => runner.stats.failed > 2 || runner.stats.dead > 0);
  assert.deepEqual([calls, await t.texts("DEAD")], [1, ["a"]]);
});

Deno.test("a call of once that always hangs becomes a dead letter under retry too", async () => {
  await using t = await withStreams();
  const store = await new Kvm(t.nc).create("calls");
  const call = once("call", never, { store, key: () => "one", leaseMs: 1000 });
  const step = retry(timeout(call, 300), { attempts: 2, backoff: 10 });
  await using runner = await t.start(step, { ...MODES.isDown(), backoff: 1200 });
  await t.send("a");
  await until(() => runner.stats.failed >= 2 || runner.stats.dead > 0);
  assert.deepEqual(await t.texts("DEAD"), ["a"]);
});

for (const name of ["once", "dedupe"]) {
  Deno.test(`a retry that waits for its own earlier ${name} spends no attempt while the store stalls`, async () => {
    await using setup = await withFarLink();
    const store = await new Kvm(setup.far).create("far");
    const limited = timeout(STEPS_WITH_A_STORE[name](store, undefined!), LIMIT_MS);
    await expectToWait(setup, retry(limited, { attempts: 2, backoff: 10 }), MODES.isDown());
  });
}

Deno.test("a duplicate that gets its turn late is not taken for the cause of the first one's timeout", async () => {
  await using t = await withStreams();
  const store = await new Kvm(t.nc).create("keys");
  const work = tap((_, msg) => msg.string() === "bad" ? hang(msg) : lasting(300));
  const step = timeout(dedupe(work, { store, name: "d", key: () => "one" }), 1000);
  await using _runner = await t.start(step, { ...MODES.isDown(), concurrency: 2 });
  await t.send("bad");
  await lasting(150);
  await t.send("good");
  await t.settled();
  assert.deepEqual(await t.texts("DEAD"), ["bad"]);
});

Deno.test("short waits for a key add up, as behind several duplicates", async () => {
  const run = { source: undefined, hasTimeLimit: true };
  for (let n = 0; n < 12; n++) await waitForTurn(run, lasting(10));
  assert.equal(await natsFaultIn(run, 200)?.(), "unreachable");
});

Deno.test("a wait for a key counts even if it began before a long maxWorkMs was first checked", async () => {
  const run = { source: undefined, hasTimeLimit: false };
  waitForTurn(run, never());
  assert.equal(await natsFaultIn(run, 60_000)?.(), "unreachable");
});

Deno.test("duplicates that all hang all use up their attempts", async () => {
  await using t = await withStreams();
  const store = await new Kvm(t.nc).create("keys");
  const step = timeout(dedupe(hang, { store, name: "d", key: () => "one" }), LIMIT_MS);
  // As it grows, the backoff lets one of them find the key free.
  const backoff = (attempt: number) => 50 * 2 ** attempt;
  await using _runner = await t.start(step, { ...MODES.isDown(), backoff, concurrency: 5 });
  for (const text of "abcde") await t.send(text).then(() => lasting(LIMIT_MS / 5));
  await t.settled();
  assert.deepEqual((await t.texts("DEAD")).sort(), [..."abcde"]);
});

Deno.test("a message whose parts wait for each other's key is at fault if one hangs", async () => {
  await using t = await withStreams();
  const one = dedupe(hang, { key: () => "one" });
  const step = timeout(tap((_, msg) => Promise.all([one(msg), one(msg)])), LIMIT_MS);
  await using runner = await t.start(step, MODES.isDown());
  await t.send("a");
  await until(() => runner.stats.failed >= 2 || runner.stats.dead > 0);
  assert.deepEqual(await t.texts("DEAD"), ["a"]);
});

for (const name of ["once", "dedupe"]) {
  Deno.test(`a lease that NATS did not confirm to ${name} costs the retry no attempt`, async () => {
    await using setup = await withFarLink();
    const { t, link, far } = setup;
    const store = await new Kvm(jetstream(far, { timeout: 300 })).create("far");
    const create = store.create.bind(store);
    store.create = (...args) => {
      store.create = create;
      link.stall();
      return create(...args).finally(link.resume);
    };
    const step = timeout(STEPS_WITH_A_STORE[name](store, undefined!), LIMIT_MS);
    await using runner = await t.start(step, { ...MODES.isDown(), backoff: 200 });
    await t.send("a");
    await t.settled();
    assert.deepEqual([runner.stats.ok, await t.texts("DEAD")], [1, []]);
  });
}

Deno.test("a duplicate spends no attempt while the first message waits for NATS", async () => {
  await using setup = await withFarLink();
  const { t, link, far } = setup;
  // The duplicate starts first and arrives second, so its time ends while it still waits.
  const detour = tap((_, msg) => msg.string() === "duplicate" ? lasting(200) : undefined);
  const step = new Pipeline(detour, dedupe(persist(far, "out.a"), { key: () => "one" }));
  await using runner = await t.start(timeout(step, LIMIT_MS), {
    ...MODES.isDown(),
    concurrency: 2,
  });
  link.stall();
  await t.send("duplicate", "first");
  await until(() => runner.stats.failed >= 4 || runner.stats.dead > 0);
  link.resume();
  await t.settled();
  assert.deepEqual(await t.texts("DEAD"), []);
});

Deno.test("a store that stalls while a message waits for its permit spends no attempt", async () => {
  await using setup = await withFarLink();
  const { t, link, far } = setup;
  const store = await new Kvm(far).create("far");
  const step = timeout(rateLimit({ limit: 1, perMs: 600, store, name: "r" }), 2000);
  await using runner = await t.start(step, { ...MODES.isDown(), concurrency: 2 });
  await t.send("a", "b");
  await until(() => runner.stats.ok === 1);
  await lasting(100);
  link.stall();
  await until(() => runner.stats.failed > 0 || runner.stats.ok === 2);
  link.resume();
  await t.settled();
  assert.deepEqual(await t.texts("DEAD"), []);
});
