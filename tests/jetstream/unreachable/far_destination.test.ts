// The worker's own consumer is in reach, and the stream or store that a step needs is not.

import assert from "node:assert/strict";
import { jetstream } from "@nats-io/jetstream";
import { Kvm } from "@nats-io/kv";
import type { NatsConnection } from "@nats-io/nats-core";
import { Objm } from "@nats-io/obj";
import { Pipeline } from "@msgpipe/msgpipe";
import { persist, type Runner, schedule } from "@msgpipe/msgpipe/jetstream";
import { offload } from "@msgpipe/msgpipe/steps";
import { startProxy } from "../../../scripts/proxy.ts";
import { message, until } from "../../support/basics.ts";
import { testSince } from "../../support/nats.ts";
import { isDown, STEPS_WITH_A_STORE } from "../doubts.ts";
import { withLeaf } from "../leaf.ts";
import { withStreams } from "../streams.ts";

const QUICK = { attempts: 1, backoff: 20 };
const domain = "hub";

const ordered = async (nc: NatsConnection) => ({
  ...QUICK,
  ordered: { store: await new Kvm(nc).create("leases"), leaseMs: 60_000 },
});

/** As `withLeaf`, but IN and DEAD are on the leaf, and only OUT is on the hub. */
async function withEdge() {
  const t = await withLeaf();
  for (const name of ["IN", "DEAD"]) {
    await t.hub.jsm.streams.delete(name);
    await t.leaf.addStream(name);
  }
  return t;
}

/** Sends one message while the link is lost, and expects it to succeed when the link is back. */
async function expectToWait(
  t: Awaited<ReturnType<typeof withEdge>>,
  runner: Runner,
  payload = "a",
) {
  const okBefore = runner.stats.ok;
  await t.unlink();
  await t.leaf.send(payload);
  await until(() => runner.stats.failed >= 3 || runner.stats.dead > 0);
  t.relink();
  await until(() => runner.stats.ok + runner.stats.dead > okBefore);
  assert.equal(runner.stats.dead, 0, `${t.leaf.errors[0]}`);
}

for (const earlier of [[], ["first"]]) {
  const when = earlier.length ? "after" : "before";
  Deno.test(`a leaf that loses its hub ${when} it has stored anything there spends no attempt`, async () => {
    await using t = await withEdge();
    await using runner = await t.leaf.start(persist(t.nc, "out.a"), await ordered(t.nc));
    await t.leaf.send(...earlier);
    await t.leaf.settled();
    await expectToWait(t, runner);
    assert.deepEqual(await t.hub.texts("OUT"), [...earlier, "a"]);
  });
}

for (
  const [when, options, subjects] of [
    ["its domain is named", { jetstream: { domain } }, ["nowhere"]],
    ["all else is stored in the server's own domain", {}, ["dead.other", "nowhere"]],
  ] as const
) {
  Deno.test(`on a leaf, a subject that no stream stores makes a dead letter if ${when}`, async () => {
    await using t = await withEdge();
    const save = persist(t.nc, (_, msg) => msg.string(), options);
    await using runner = await t.leaf.start(save, await ordered(t.nc));
    await t.leaf.send(...subjects);
    await t.leaf.settled();
    assert.deepEqual([runner.stats.ok, runner.stats.dead], [subjects.length - 1, 1]);
  });
}

for (const [name, stepOf] of Object.entries(STEPS_WITH_A_STORE)) {
  Deno.test(`${name} spends no attempt while its store is unreachable`, async () => {
    await using t = await withEdge();
    const js = jetstream(t.nc, { domain, timeout: 500 });
    const [store, files] = [await new Kvm(js).create("far"), await new Objm(js).create("files")];
    const atTheHub = await new Objm(t.hub.nc).open("files");
    const reference = await offload({ store: atTheHub, overBytes: 0 })(message("large"));
    await using runner = await t.leaf.start(stepOf(store, files), await ordered(t.nc));
    await expectToWait(t, runner, name === "restore" ? reference.string() : "a");
  });
}

const later = (nc: NatsConnection, options = {}) =>
  schedule(nc, "later.due", { waitOn: "later.wait", delayMs: 60_000, ...options });

testSince("2.12", "schedule spends no attempt while its stream is unreachable", async () => {
  await using t = await withEdge();
  await t.hub.addStream("LATER", { allow_msg_schedules: true });
  const step = later(t.nc, { jetstream: { domain, timeout: 500 } });
  await using runner = await t.leaf.start(step, await ordered(t.nc));
  await expectToWait(t, runner);
});

testSince("2.12", "with outage, schedule waits for a stream that is missing or unfit", async () => {
  await using t = await withStreams();
  await t.send("a");
  await using runner = await t.start(later(t.nc), { ...QUICK, outage: { isDown } });
  const failsWith = (text: RegExp) => until(() => text.test(`${t.errors}`) || runner.stats.dead);
  await failsWith(/no stream stores/);
  await t.addStream("LATER");
  await failsWith(/does not allow schedules/);
  await t.jsm.streams.update("LATER", { allow_msg_schedules: true });
  await t.settled();
  assert.deepEqual([runner.stats.ok, runner.stats.dead], [1, 0]);
});

testSince(
  "2.12",
  "no answer to whether a message is stored already spends no attempt",
  async () => {
    // A cluster checks the id before the sequence, so there the question does not come up.
    await using t = await withStreams({ production: false });
    await using link = await startProxy(t.server.url);
    const headers = { "Nats-Expected-Last-Sequence": 0 };
    const save = persist(await t.open({ servers: link.url }), "out.a", {
      headers,
      id: () => "one",
      timeoutMs: 500,
    });
    // The second has the client subscribe to replies, which the filter would drop with the question.
    for (const _ of [1, 2]) await save(message("a"));
    link.filter = (text) => !text.includes("STREAM.MSG.GET");
    await t.send("a");
    await using runner = await t.start(new Pipeline(save), await ordered(t.nc));
    await until(() => runner.stats.failed >= 2 || runner.stats.dead > 0);
    link.filter = undefined;
    await t.settled();
    assert.deepEqual([await t.texts("OUT"), await t.texts("DEAD")], [["a"], []]);
  },
);

Deno.test("a stream of another account that is unreachable spends no attempt", async () => {
  await using t = await withStreams({
    config: `accounts {
      A: { jetstream: enabled, users: [{ user: a, password: p }],
           imports: [{ service: { account: B, subject: "far.>" } },
                     { service: { account: B, subject: "$JS.API.>" }, to: "b.API.>" }] }
      B: { users: [{ user: b, password: p }],
           exports: [{ service: "far.>" }, { service: "$JS.API.>" }] } }`,
  }, { user: "a", pass: "p" });
  await t.send("a");
  // B's JetStream does not answer, and A's own knows nothing of B's streams.
  const save = persist(t.nc, "far.a", { jetstream: { apiPrefix: "b.API" }, timeoutMs: 100 });
  await using runner = await t.start(save, await ordered(t.nc));
  await until(() => runner.stats.failed >= 3 || runner.stats.dead > 0);
  assert.deepEqual(await t.texts("DEAD"), []);
});
