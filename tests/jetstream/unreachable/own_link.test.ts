// NATS is unreachable, though the client may believe that it is connected.

import assert from "node:assert/strict";
import { jetstream } from "@nats-io/jetstream";
import { Kvm } from "@nats-io/kv";
import type { NatsConnection } from "@nats-io/nats-core";
import { Pipeline } from "@msgpipe/msgpipe";
import { persist } from "@msgpipe/msgpipe/jetstream";
import { tap } from "@msgpipe/msgpipe/steps";
import { startProxy } from "../../../scripts/proxy.ts";
import { gate, until } from "../../support/basics.ts";
import { isDown, lasting, reported } from "../doubts.ts";
import { withLeaf } from "../leaf.ts";
import { ackWait, withStreams } from "../streams.ts";

/** A step at which messages wait until the test opens it. */
function barrier() {
  const { open, opened } = gate();
  const state = { open, reached: 0 };
  return Object.assign(state, { step: tap(() => (state.reached++, opened)) });
}

/** Each of these is enough for NATS being unreachable to spend no attempt. */
const MODES = {
  "outage": () => ({ outage: true }),
  "an isDown that knows nothing of NATS": () => ({ outage: { isDown } }),
  "ordered": async (kvm: Kvm) => ({
    ordered: { store: await kvm.create("leases"), leaseMs: 60_000 },
    key: (msg: { string(): string }) => msg.string(),
  }),
};
const QUICK = { attempts: 1, backoff: 20, concurrency: 3 };

for (const [mode, optionsOf] of Object.entries(MODES)) {
  Deno.test(`a lost leaf link spends no attempt, with ${mode}`, async () => {
    await using t = await withLeaf();
    const { hub, nc } = t;
    const domain = "hub";
    await hub.send("a", "b", "c");
    const held = barrier();
    const save = persist(nc, "out.a", { jetstream: { domain }, timeoutMs: 500 });
    const pipeline = new Pipeline(held.step, save);
    const options = await optionsOf(new Kvm(jetstream(nc, { domain })));
    await using runner = await hub.start(
      pipeline,
      { ...QUICK, ...options, jetstream: { domain } },
      nc,
    );
    await until(() => held.reached === 3);
    await t.unlink();
    held.open();
    await until(() => runner.stats.failed >= 12);
    t.relink();
    await hub.settled();
    assert.deepEqual([(await hub.texts("OUT")).sort(), await hub.texts("DEAD")], [[..."abc"], []]);
  });

  Deno.test(`lame duck mode spends no attempt, with ${mode}`, async () => {
    // In a cluster, the other servers go on storing, and nothing fails.
    await using t = await withStreams({
      config: `lame_duck_grace_period: "1s"`,
      production: false,
    });
    await t.send("a", "b", "c");
    const held = barrier();
    const pipeline = new Pipeline(held.step, persist(t.nc, "out.a", { timeoutMs: 300 }));
    const options = { ...QUICK, ...await optionsOf(new Kvm(t.nc)), jetstream: { timeout: 1000 } };
    await using runner = await t.start(pipeline, options);
    await until(() => held.reached === 3);
    const halted = t.server.halt("SIGUSR2");
    // JetStream stops first, and the clients stay connected for the grace period.
    const ask = () => t.nc.request("$JS.API.STREAM.INFO.OUT", "", { timeout: 200 });
    await until(() => ask().then((reply) => "error" in reply.json<object>(), () => true));
    held.open();
    await halted;
    await t.server.start();
    await until(() => runner.stats.failed >= 3);
    await until(() => runner.stats.ok + runner.stats.dead >= 3);
    assert.deepEqual([(await t.texts("OUT")).sort(), await t.texts("DEAD")], [[..."abc"], []]);
  });
}

Deno.test("with outage, a start waits for a JetStream that is unreachable", async () => {
  await using t = await withLeaf();
  await t.hub.send("a");
  await t.unlink();
  const starting = t.hub.start(tap(() => {}), { outage: true, jetstream: { domain: "hub" } }, t.nc);
  await Promise.race([starting, until(() => reported(t.hub, "START_DELAYED").length > 0)]);
  t.relink();
  await using runner = await starting;
  await until(() => runner.stats.ok === 1);
  assert.equal(reported(t.hub, "START_DELAYED").length, 1);
});

for (const cause of ["the link", "its own step"]) {
  Deno.test(`what another worker finishes while a link is half open is no dead letter, when ${cause} fails it`, async () => {
    await using t = await withStreams();
    await using link = await startProxy(t.server.url);
    const nc = await t.open({ servers: link.url });
    await t.send("a", "b", "c");
    const held = barrier();
    const last = cause === "the link"
      ? persist(nc, "out.a", { timeoutMs: 50 })
      : tap(() => assert.fail("it fails here alone"));
    const outage = cause === "the link" || { isDown };
    const options = { ...QUICK, ...ackWait(1000), outage, prefetch: 0 };
    await using cutOff = await t.start(new Pipeline(held.step, last), options, nc);
    await until(() => held.reached === 3);
    link.stall();
    await using other = await t.start(persist(t.nc, "out.a"), options);
    await until(() => other.stats.ok === 3);
    await t.settled();
    held.open();
    await until(() => cutOff.stats.failed >= 3);

    const answers = t.collect("$JS.ACK.>");
    await t.nc.flush();
    link.resume();
    await until(() => answers.filter((answer) => answer.string() !== "+WPI").length >= 3);
    assert.deepEqual([(await t.texts("OUT")).sort(), await t.texts("DEAD")], [[..."abc"], []]);
  });
}

Deno.test("a message in doubt, which another worker has finished meanwhile, frees its key", async () => {
  await using t = await withStreams();
  await using link = await startProxy(t.server.url);
  const nc = await t.open({ servers: link.url });
  await t.send("old");
  const failOnOld = tap((_, msg) => assert.equal(msg.string(), "new"));
  const options = { ...ackWait(1000), outage: true, attempts: 2, key: () => "one" };
  await using cutOff = await t.start(failOnOld, options, nc);
  await until(() => cutOff.stats.failed > 0);
  link.stall();
  const other = await t.start(new Pipeline(), options);
  await t.settled();
  await other.stop();
  link.resume();
  await t.send("new");
  await until(() => cutOff.stats.ok === 1, 15_000);
  assert.deepEqual(await t.texts("DEAD"), []);
});

/** Counts the pulls that the connection is asked to send from now on. */
function countPulls(nc: NatsConnection) {
  const publish = nc.publish.bind(nc);
  const seen = { pulls: 0 };
  nc.publish = (subject, ...rest) => {
    if (subject.includes(".MSG.NEXT.")) seen.pulls++;
    publish(subject, ...rest);
  };
  return seen;
}

// Each pull may bring maxPendingBytes, and those that pile up are all served at once in the end.
for (const fault of ["is half open", "is down"]) {
  Deno.test(`pulls do not pile up while a link ${fault}`, async () => {
    await using t = await withStreams();
    await using link = await startProxy(t.server.url);
    const nc = await t.open({ servers: link.url });
    // A cluster may take longer than this timeout to create it.
    await t.jsm.consumers.add("IN", { durable_name: "c", ack_policy: "explicit" });
    await using runner = await t.start(tap(() => {}), { jetstream: { timeout: 200 } }, nc);
    link.stall();
    if (fault === "is down") link.cut();
    const seen = countPulls(nc);
    // Twice the time after which a pull counts as lost.
    await lasting(3500);
    // One may follow the answer that was already on its way.
    assert.ok(seen.pulls <= 1, `${seen.pulls} pulls`);
    link.resume();
    await t.send("a");
    await until(() => runner.stats.ok === 1);
  });
}
