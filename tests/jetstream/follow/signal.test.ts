import assert from "node:assert/strict";
import { Pipeline } from "@msgpipe/msgpipe";
import { follow } from "@msgpipe/msgpipe/jetstream";
import { tap } from "@msgpipe/msgpipe/steps";
import { startProxy } from "../../../scripts/proxy.ts";
import { failureOf, gate, until } from "../../support/basics.ts";
import { IS_PRODUCTION } from "../../support/nats.ts";
import { upTo, withStream } from "./with_stream.ts";

/** Resolves at the connection's next event of this type. */
async function next(nc: { status(): AsyncIterable<{ type: string }> }, type: string) {
  for await (const status of nc.status()) if (status.type === type) return;
}

Deno.test("an abort at any point of the start rejects it, and leaves no consumer", async () => {
  await using t = await withStream();
  await t.send(3);
  await using proxy = await startProxy(t.server.url, 2);
  const nc = await t.open({ servers: proxy.url });
  const reason = new Error("unmounted");
  await assert.rejects(t.start({ signal: AbortSignal.abort(reason) }, nc), reason);

  // "last" takes four requests: the info, a consumer that finds the place, its delete, and another.
  // With replicas it takes three: the info, the leader's last message, and the consumer.
  for (const abortAt of upTo(IS_PRODUCTION ? 3 : 4)) {
    const controller = new AbortController();
    let requests = 0;
    proxy.filter = (text) => {
      if (text.includes("PUB $JS.API") && ++requests === abortAt) controller.abort(reason);
      return true;
    };
    await assert.rejects(t.start({ from: "last", signal: controller.signal }, nc), reason);
    assert.equal(await t.consumerCount(), 0);
  }
});

Deno.test("an abort starts no further step, reports nothing, and leaves no consumer", async () => {
  await using t = await withStream();
  await t.send(5);
  const controller = new AbortController();
  const { open, opened } = gate();
  const [signals, later, errors]: [AbortSignal[], unknown[], unknown[]] = [[], [], []];
  const pipeline = new Pipeline(
    tap((_, msg) => (signals.push(msg.signal), opened)),
    tap((value) => later.push(value)),
  );
  const f = await follow(t.nc, pipeline, {
    stream: "IN",
    concurrency: 2,
    key: () => "same",
    signal: controller.signal,
    onError: (error) => errors.push(error),
  });
  await until(() => f.stats.pending === 2);
  controller.abort();
  open();
  await f.done;
  assert.deepEqual([signals.map((signal) => signal.aborted), later, errors], [[true], [], []]);
  assert.deepEqual([f.stats.state, await t.consumerCount()], ["stopped", 0]);
  await assert.rejects(f.caughtUp, /stopped before it caught up/);
});

Deno.test("a step may abort its own follower", async () => {
  await using t = await withStream();
  await t.send(5);
  const controller = new AbortController();
  const started: number[] = [];
  const f = await t.start({ signal: controller.signal }, t.nc, (seq) => {
    if (started.push(seq) === 2) controller.abort();
  });
  await f.done;
  assert.deepEqual([started, f.errors, f.stats.inFlight], [[1, 2], [], 0]);
});

Deno.test("a follower that is aborted while the link is down deletes its consumer later", async () => {
  await using t = await withStream();
  await using proxy = await startProxy(t.server.url);
  const nc = await t.open({ servers: proxy.url, ignoreClusterUpdates: true });
  const controller = new AbortController();
  const f = await t.start({ signal: controller.signal }, nc);
  proxy.filter = () => (proxy.cut(), false);
  proxy.cut();
  await until(() => f.stats.state === "reconnecting");
  controller.abort();
  await f.done;
  assert.equal(await t.consumerCount(), 1);
  proxy.filter = undefined;
  await until(async () => await t.consumerCount() === 0);
});

Deno.test("with a signal the start waits for a connection that is down; without, it says why", async () => {
  await using t = await withStream();
  await t.send(2);
  const nc = await t.open();
  await Promise.all([next(nc, "disconnect"), t.server.halt()]);
  const jetstream = { timeout: 100 };
  assert.match((await failureOf(t.start({ jetstream }, nc))).message, /out of reach.*signal/);

  const { signal } = new AbortController();
  const errors: unknown[] = [];
  const retrying = t.start({ signal, jetstream, onError: (error) => errors.push(error) }, nc);
  // Its request is lost, and it would not time out before the test does.
  const waiting = t.start({ signal, jetstream: { timeout: 600_000 } }, nc);
  const aborted = t.start({ signal: AbortSignal.timeout(50) }, nc);
  await assert.rejects(aborted, { name: "TimeoutError" });
  await until(() => errors.length > 0);
  await t.server.start();
  for (const f of await Promise.all([retrying, waiting])) {
    await f.caughtUp;
    assert.deepEqual(f.seen, [1, 2]);
    await f.stop();
  }
});

Deno.test("a start that waits ends when the connection is closed", async () => {
  await using t = await withStream();
  await Promise.all([next(t.nc, "disconnect"), t.server.halt()]);
  const failure = failureOf(t.start({ signal: new AbortController().signal }));
  await next(t.nc, "reconnecting");
  await t.nc.close();
  assert.match((await failure).message, /closed/);
});
