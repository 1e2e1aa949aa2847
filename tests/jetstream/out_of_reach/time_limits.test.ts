// A `timeout`, a policy or `maxWorkMs` throws an error of its own, whatever the step waited for.

import assert from "node:assert/strict";
import { jetstream } from "@nats-io/jetstream";
import { Kvm } from "@nats-io/kv";
import type { NatsConnection } from "@nats-io/nats-core";
import { Objm } from "@nats-io/obj";
import * as cockatiel from "cockatiel";
import { Pipeline } from "@msgpipe/msgpipe";
import { persist, schedule } from "@msgpipe/msgpipe/jetstream";
import { offload, once, policy, recover, retry, tap, timeout } from "@msgpipe/msgpipe/steps";
import { startProxy } from "../../../scripts/proxy.ts";
import { message, never, until } from "../../support/basics.ts";
import { testSince } from "../../support/nats.ts";
import { isDown, lasting, type Step, STEPS_WITH_A_STORE } from "../doubts.ts";
import { withStreams } from "../streams.ts";

const LIMIT_MS = 500;
const QUICK = { attempts: 1, backoff: 20 };
const MODES = {
  isDown: () => ({ ...QUICK, outage: { isDown } }),
  ordered: async (nc: NatsConnection) => ({
    ...QUICK,
    ordered: { store: await new Kvm(nc).create("leases"), leaseMs: 60_000 },
  }),
};

/** The streams, and `far`: a connection for the steps, which can stall while the worker's is well. */
async function withFarLink() {
  await using stack = new AsyncDisposableStack();
  const t = stack.use(await withStreams());
  const link = stack.use(await startProxy(t.server.url));
  return Object.assign(stack.move(), { t, link, far: await t.open({ servers: link.url }) });
}

/** Sends one message while the link stalls, and expects it to succeed when the link is back. */
async function expectToWait(
  { t, link }: Awaited<ReturnType<typeof withFarLink>>,
  step: Step,
  options: object,
  payload = "a",
) {
  await using runner = await t.start(step, options);
  link.stall();
  await t.send(payload);
  await until(() => runner.stats.failed >= 3 || runner.stats.dead > 0);
  link.resume();
  await t.settled();
  assert.deepEqual(await t.texts("DEAD"), [], `${t.errors.at(-1)}`);
}

const breaker = () =>
  cockatiel.circuitBreaker(cockatiel.handleAll, {
    breaker: new cockatiel.ConsecutiveBreaker(1),
    halfOpenAfter: 2000,
  });
const deadline = () => cockatiel.timeout(LIMIT_MS, cockatiel.TimeoutStrategy.Aggressive);

const LIMITED: Record<string, (nc: NatsConnection) => Step> = {
  "a timeout": (nc) => timeout(persist(nc, "out.a"), LIMIT_MS),
  "a timeout that ends while retry waits": (nc) =>
    timeout(retry(persist(nc, "out.a", { timeoutMs: 200 }), { backoff: 60_000 }), LIMIT_MS),
  "a timeout around a longer one": (nc) => timeout(timeout(persist(nc, "out.a"), 60_000), LIMIT_MS),
  "a policy's timeout": (nc) => policy(deadline(), persist(nc, "out.a")),
  "a circuit breaker": (nc) => policy(breaker(), persist(nc, "out.a", { timeoutMs: LIMIT_MS })),
  "a circuit breaker around a timeout": (nc) =>
    policy(breaker(), timeout(persist(nc, "out.a"), LIMIT_MS)),
};

for (const [mode, optionsOf] of Object.entries(MODES)) {
  for (const [limit, stepOf] of Object.entries(LIMITED)) {
    Deno.test(`with ${mode}, a stream out of reach spends no attempt under ${limit}`, async () => {
      await using setup = await withFarLink();
      await expectToWait(setup, stepOf(setup.far), await optionsOf(setup.t.nc));
      assert.deepEqual(await setup.t.texts("OUT"), ["a"]);
    });
  }

  Deno.test(`with ${mode}, a stream out of reach spends no attempt under maxWorkMs`, async () => {
    await using setup = await withFarLink();
    const options = { ...await optionsOf(setup.t.nc), maxWorkMs: LIMIT_MS };
    await expectToWait(setup, persist(setup.far, "out.a"), options);
  });
}

for (const [name, stepOf] of Object.entries(STEPS_WITH_A_STORE)) {
  Deno.test(`under a timeout, ${name} spends no attempt while its store is out of reach`, async () => {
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

testSince("2.12", "under a timeout, schedule waits for a stream that is out of reach", async () => {
  await using setup = await withFarLink();
  await setup.t.addStream("LATER", { allow_msg_schedules: true });
  const later = schedule(setup.far, "later.due", { waitOn: "later.wait", delayMs: 60_000 });
  await expectToWait(setup, timeout(later, LIMIT_MS), MODES.isDown());
});

Deno.test("a confirmation that takes most of a timeout leaves no blame for the next step", async () => {
  await using setup = await withFarLink();
  const { t, link, far } = setup;
  let runs = 0;
  const stall = tap(() => {
    if (++runs > 1) return;
    link.stall();
    lasting(1200).then(link.resume);
  });
  const rest = tap(() => runs === 1 ? never() : undefined);
  const pipeline = new Pipeline(stall, persist(far, "out.a"), rest);
  await using runner = await t.start(timeout(pipeline, 2000), MODES.isDown());
  await t.send("a");
  await t.settled();
  assert.deepEqual([runner.stats.ok, await t.texts("DEAD")], [1, []]);
});

/** Ends only when its message is aborted. */
const hang = tap((_, msg) => new Promise((end) => msg.signal.addEventListener("abort", end)));

const AT_FAULT: Record<string, (nc: NatsConnection) => Step> = {
  "hangs after its persist": (nc) => timeout(new Pipeline(persist(nc, "out.a"), hang), LIMIT_MS),
  "hangs under a policy": (nc) => policy(deadline(), new Pipeline(persist(nc, "out.a"), hang)),
  "hangs after a recovery from NATS": (nc) => {
    const save = persist(nc, "out.a");
    const either = recover(persist(nc, "nowhere"), (_, msg) => save(msg));
    return timeout(new Pipeline(either, hang), LIMIT_MS);
  },
  "is always amid one more quick persist": (nc) => {
    const save = persist(nc, "out.a");
    const endless = tap(async (_, msg) => {
      for (;;) await save(msg);
    });
    return timeout(endless, LIMIT_MS);
  },
};

for (const [mode, optionsOf] of Object.entries(MODES)) {
  for (const [fault, stepOf] of Object.entries(AT_FAULT)) {
    Deno.test(`with ${mode}, a message that ${fault} becomes a dead letter`, async () => {
      await using t = await withStreams();
      await using _runner = await t.start(stepOf(t.nc), await optionsOf(t.nc));
      await t.send("a");
      await t.settled();
      assert.deepEqual(await t.texts("DEAD"), ["a"]);
    });
  }
}

Deno.test("a circuit breaker that the user's own failures have opened spends attempts", async () => {
  await using setup = await withFarLink();
  const { t, link, far } = setup;
  const check = tap((_, msg) => assert.equal(msg.string(), "good"));
  const save = persist(far, "out.a", { timeoutMs: LIMIT_MS });
  const rules = breaker();
  const step = policy(rules, new Pipeline(check, save));
  await using runner = await t.start(step, MODES.isDown());
  link.stall();
  await t.send("good");
  await until(() => runner.stats.failed >= 2);
  link.resume();
  await t.settled();
  await t.send("bad");
  await t.settled();
  rules.isolate();
  await t.send("refused");
  await t.settled();
  assert.deepEqual(await t.texts("DEAD"), ["bad", "refused"]);
});
