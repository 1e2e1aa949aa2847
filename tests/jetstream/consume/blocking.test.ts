import assert from "node:assert/strict";
import { Kvm } from "@nats-io/kv";
import { Pipeline } from "@msgpipe/msgpipe";
import { follow, persist } from "@msgpipe/msgpipe/jetstream";
import { tap } from "@msgpipe/msgpipe/steps";
import { gate, until } from "../../support/basics.ts";
import { block } from "../../support/blocking.ts";
import { lasting, numbered } from "../doubts.ts";
import { ackWait, type Streams, withStreams } from "../streams.ts";

const sendAll = (t: Streams, count: number) =>
  Promise.all(numbered("m", count).map((text, n) => t.js.publish(`in.${n % 50}`, text)));

Deno.test("a backlog of synchronous steps keeps its lease, and nothing runs twice", async () => {
  await using t = await withStreams();
  await sendAll(t, 400);
  const store = await new Kvm(t.nc).create("leases");
  let runs = 0;
  await using _ = await t.start(tap(() => (runs++, block(10))), {
    ordered: { store, leaseMs: 3000 },
    key: (msg) => msg.subject,
    concurrency: 256,
    prefetch: 400,
  });
  await t.settled();
  assert.deepEqual([runs, t.errors], [400, []]);
});

Deno.test("synchronous steps before persist cause no timeout", async () => {
  await using t = await withStreams();
  await sendAll(t, 20);
  const pipeline = new Pipeline(tap(() => block(100)), persist(t.nc, "out.a", { timeoutMs: 1000 }));
  await using runner = await t.start(pipeline, { concurrency: 64, attempts: 1 });
  await t.settled();
  assert.deepEqual([runner.stats.ok, t.errors], [20, []]);
});

Deno.test("a publish ack that arrives while another message blocks is no timeout", async () => {
  await using t = await withStreams();
  const save = persist(t.nc, "out.a", { timeoutMs: 1000 });
  await using runner = await t.start((msg) => {
    const saved = save(msg);
    block(1200);
    return saved;
  }, { attempts: 1 });
  await t.send("a");
  await t.settled();
  assert.deepEqual([runner.stats.ok, t.errors], [1, []]);
});

Deno.test("follow lets timers run during a history of synchronous steps", async () => {
  await using t = await withStreams();
  await sendAll(t, 30);
  let [inARow, most] = [0, 0];
  const timer = setInterval(() => inARow = 0, 1);
  const step = tap(() => (block(10), most = Math.max(most, ++inARow)));
  await using follower = await follow(t.nc, step, { stream: "IN" });
  await follower.caughtUp;
  clearInterval(timer);
  assert.equal(follower.stats.ok, 30);
  assert.ok(most <= 8, `${most} steps ran in a row`);
});

Deno.test("a step that outlasts ack_wait ends, and is reported with the fix", async () => {
  await using t = await withStreams();
  await using _ = await t.start(tap(() => block(1200)), ackWait(500));
  await t.send("a");
  await t.settled();
  const report = () => t.errors.find((e) => "code" in e && e.code === "EVENT_LOOP_BLOCKED");
  await until(report);
  assert.match(report()!.message, /event loop was blocked.*ack_wait of 500 ms.*worker thread/);
});

Deno.test("the report of a lost lease names a blocked event loop, and the fix", async () => {
  await using t = await withStreams();
  const store = await new Kvm(t.nc).create("leases");
  let runs = 0;
  await using _ = await t.start(tap(() => runs++ === 0 && block(1500)), {
    ordered: { store, leaseMs: 1500 },
  });
  await t.send("a");
  await until(() => runs > 0);
  await t.settled();
  const reports = t.errors.map(({ message }) => message).join("\n");
  assert.match(reports, /lease .* not renewed.*event loop was blocked.*worker thread/);
});

Deno.test("maxWorkMs does not count the time for which another message blocks", async () => {
  await using t = await withStreams();
  const { open, opened } = gate();
  const step = tap(async (_, msg) => {
    if (msg.string() === "waits") return await opened;
    await lasting(600);
    block(2500);
    setTimeout(open, 50);
  });
  await using runner = await t.start(step, { concurrency: 2, maxWorkMs: 2000, attempts: 1 });
  await t.send("waits", "blocks");
  await t.settled();
  assert.deepEqual([runner.stats.ok, t.errors], [2, []]);
});
