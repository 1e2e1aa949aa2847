// NATS is out of reach, though the client may believe that it is connected.

import assert from "node:assert/strict";
import { jetstream } from "@nats-io/jetstream";
import { Kvm } from "@nats-io/kv";
import type { NatsConnection } from "@nats-io/nats-core";
import { Pipeline } from "@msgpipe/msgpipe";
import { consume, persist } from "@msgpipe/msgpipe/jetstream";
import { tap } from "@msgpipe/msgpipe/steps";
import { freePort } from "../../../scripts/commands.ts";
import { startProxy } from "../../../scripts/proxy.ts";
import { gate, until } from "../../support/basics.ts";
import { setUp } from "../../support/nats.ts";
import { isDown, lasting, reported } from "../doubts.ts";
import { ackWait, withStreams } from "../streams.ts";

/** A step at which messages wait until the test opens it. */
function barrier() {
  const { open, opened } = gate();
  const state = { open, reached: 0 };
  return Object.assign(state, { step: tap(() => (state.reached++, opened)) });
}

/** A hub with the streams, and a leaf whose link to it can be lost. */
async function withLeaf() {
  await using stack = new AsyncDisposableStack();
  const port = freePort();
  const link = stack.use(await startProxy(`nats://127.0.0.1:${port}`));
  // Otherwise the leaf would learn of the hub's own port, and go round the proxy.
  const advertise = new URL(link.url).host;
  const hub = stack.use(
    await withStreams({
      jetstream: "domain: hub",
      config: `leafnodes { listen: "127.0.0.1:${port}", advertise: "${advertise}" }`,
    }),
  );
  const leaf = stack.use(
    await setUp({
      jetstream: "domain: leaf",
      config: `leafnodes { remotes: [{ url: "${link.url}" }] }`,
    }),
  );
  const isLinked = () => leaf.nc.request("$JS.hub.API.INFO").then(() => true, () => false);
  await until(isLinked);
  return Object.assign(stack.move(), {
    hub,
    leaf,
    nc: leaf.nc,
    async unlink() {
      link.stall();
      link.cut();
      await until(async () => !await isLinked());
    },
    relink: link.resume,
  });
}

/** Each of these is enough for NATS being out of reach to spend no attempt. */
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
    await using t = await withStreams({ config: `lame_duck_grace_period: "1s"` });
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

type Leaf = Awaited<ReturnType<typeof withLeaf>>;
type Step = Parameters<typeof consume>[1];

/** Runs the step on the leaf's own stream, with `ordered` and no `outage`. */
async function startAtTheEdge({ leaf }: Leaf, step: Step) {
  for (const name of ["EDGE", "LOST"]) await leaf.addStream(name);
  return consume(leaf.nc, step, {
    ...QUICK,
    ...await MODES.ordered(new Kvm(leaf.nc)),
    stream: "EDGE",
    consumer: { durable_name: "c" },
    deadLetter: "lost.edge",
    onError: () => {},
  });
}

for (const earlier of [[], ["first"]]) {
  const when = earlier.length ? "after" : "before";
  Deno.test(`a leaf that loses its hub ${when} it has stored anything there spends no attempt`, async () => {
    await using t = await withLeaf();
    await using runner = await startAtTheEdge(t, persist(t.nc, "out.a"));
    for (const payload of earlier) await t.leaf.js.publish("edge.a", payload);
    await until(() => runner.stats.ok === earlier.length);
    await t.unlink();
    await t.leaf.js.publish("edge.a", "a");
    await until(() => runner.stats.failed >= 4 || runner.stats.dead > 0);
    t.relink();
    await until(() => runner.stats.ok + runner.stats.dead > earlier.length);
    assert.deepEqual([await t.hub.texts("OUT"), runner.stats.dead], [[...earlier, "a"], 0]);
  });
}

for (
  const [when, options, subjects] of [
    ["its domain is named", { jetstream: { domain: "hub" } }, ["nowhere"]],
    ["all else is stored in the server's own domain", {}, ["lost.other", "nowhere"]],
  ] as const
) {
  Deno.test(`on a leaf, a subject that no stream stores makes a dead letter if ${when}`, async () => {
    await using t = await withLeaf();
    const save = persist(t.nc, (_, msg) => msg.string(), options);
    await using runner = await startAtTheEdge(t, save);
    for (const subject of subjects) await t.leaf.js.publish("edge.a", subject);
    await until(() => runner.stats.dead === 1);
    assert.equal(runner.stats.ok, subjects.length - 1);
  });
}

Deno.test("a stream of another account that is out of reach spends no attempt", async () => {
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
  await using runner = await t.start(save, { ...QUICK, ...await MODES.ordered(new Kvm(t.nc)) });
  await until(() => runner.stats.failed >= 3 || runner.stats.dead > 0);
  assert.deepEqual(await t.texts("DEAD"), []);
});

Deno.test("with outage, a start waits for a JetStream that is out of reach", async () => {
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
