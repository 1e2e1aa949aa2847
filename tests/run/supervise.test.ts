import assert from "node:assert/strict";
import { Pipeline } from "@msgpipe/msgpipe";
import { persist } from "@msgpipe/msgpipe/jetstream";
import { metrics } from "@msgpipe/msgpipe/observe";
import { run, serve, supervise, type Supervisor } from "@msgpipe/msgpipe/run";
import { tap } from "@msgpipe/msgpipe/steps";
import { ackWait, withStreams } from "../jetstream/streams.ts";
import { failureOf, gate, never, turn, until } from "../support/basics.ts";
import { setUp } from "../support/nats.ts";

const echo = new Pipeline();
const get = (app: Supervisor, path: string, method = "GET") =>
  app.fetch(new Request(`http://localhost${path}`, { method }));
const probes = (app: Supervisor) => ["/healthz", "/readyz"].map((path) => get(app, path).status);

Deno.test("stop stops all runners together, and closes the connection after their work", async () => {
  await using t = await withStreams();
  const nc = await t.open();
  const { open, opened } = gate();
  const slow = tap(() => opened);
  const runners = [serve(nc, slow, { subject: "ask" }), await t.start(slow, {}, nc)];
  const app = supervise(runners, { nc });
  await nc.flush();
  const reply = t.nc.request("ask", "hello", { timeout: 30_000 });
  await t.send("x");
  await until(() => runners.every(({ stats }) => stats.inFlight));

  const stopped = app.stop();
  assert.deepEqual(app.health().runners.map(({ state }) => state), ["stopping", "stopping"]);
  assert.deepEqual([probes(app), nc.isDraining()], [[200, 503], false]);
  open();
  await Promise.all([stopped, app.done, t.settled()]);
  assert.deepEqual([(await reply).string(), nc.isClosed(), probes(app)], ["hello", true, [
    503,
    503,
  ]]);
});

Deno.test("a runner that fails stops the rest, and done rejects with its cause", async () => {
  await using t = await withStreams();
  const nc = await t.open();
  const app = supervise([serve(nc, echo, { subject: "ask" }), await t.start(echo, {}, nc)], { nc });
  await t.send("x");
  await t.settled();
  await t.jsm.consumers.delete("IN", "c");
  assert.equal(await failureOf(app.done), t.errors.at(-1));
  assert.deepEqual(app.health().runners.map(({ state }) => state), ["stopped", "failed"]);
  assert.deepEqual([nc.isClosed(), probes(app)], [true, [503, 503]]);
  await app.stop();
});

Deno.test("a runner whose source ends leaves the rest running and ready", async () => {
  await using t = await setUp();
  const [short, long] = [run([{ data: "x" }], echo), serve(t.nc, echo, { subject: "ask" })];
  const app = supervise([short, long]);
  await short.done;
  assert.equal((await t.nc.request("ask", "still here")).string(), "still here");
  assert.deepEqual(probes(app), [200, 200]);
  await long.stop();
  await app.done;
  assert.equal(t.nc.isClosed(), false);
});

Deno.test("a paused or reconnecting runner is live and not ready, and can be stopped", async () => {
  await using t = await setUp();
  const runner = serve(t.nc, echo, { subject: "ask" });
  const app = supervise([runner], { nc: t.nc });
  runner.pause();
  assert.deepEqual(probes(app), [200, 503]);
  runner.resume();
  assert.deepEqual(probes(app), [200, 200]);
  await t.server.halt();
  await until(() => runner.stats.state === "reconnecting");
  assert.deepEqual(probes(app), [200, 503]);
  await t.server.start();
  await until(() => app.health().ready);
  await t.server.halt();
  await until(() => !app.health().ready);
  await app.stop({ timeoutMs: 0 });
  assert.equal(t.nc.isClosed(), true);
});

Deno.test("a closed connection ends a runner that does not use it, and a later stop can hurry", async () => {
  await using t = await setUp();
  const runner = run([{ data: "x" }], tap(never), { onError() {} });
  const app = supervise([runner], { nc: t.nc });
  await until(() => runner.stats.inFlight);
  await t.nc.close();
  await until(() => runner.stats.state === "stopping");
  await app.stop({ timeoutMs: 0 });
  await assert.rejects(app.done, /the connection was closed/);
});

Deno.test("fetch answers with health and metrics, and wrong arguments are named", async () => {
  await using t = await setUp();
  const runner = serve(t.nc, echo, { subject: "ask" });
  const counts = metrics();
  counts.track(runner, "echo");
  await using app = supervise([runner], { metrics: counts });
  await t.nc.request("ask");
  assert.match(await get(app, "/metrics").text(), /runner_received_total\{runner="echo"\} 1/);
  assert.deepEqual(await get(app, "/readyz?full").json(), app.health());
  assert.equal(app.health().runners[0].name, "echo");
  assert.ok(!("name" in supervise([runner], { metrics: metrics() }).health().runners[0]));
  assert.equal(await get(app, "/healthz", "HEAD").text(), "");
  assert.deepEqual([get(app, "/").status, get(app, "/healthz", "POST").status], [404, 405]);
  assert.equal(get(supervise([runner]), "/metrics").status, 404);

  assert.throws(() => supervise([]), /1 or more/);
  assert.throws(() => supervise([Promise.resolve(runner) as never]), /runners\[0\].*await it/);
  assert.throws(() => supervise([runner], { metrics: {} as never }), /prometheus/);
  assert.throws(() => app.stop({ timeoutMs: -1 }), /timeoutMs/);
  assert.deepEqual(probes(app), [200, 200]);
});

Deno.test("in a rolling restart under load, no request fails and no message waits out ack_wait", async () => {
  await using t = await withStreams();
  async function start(): Promise<Supervisor> {
    const nc = await t.open();
    const service = serve(nc, tap(turn), { subject: "ask", queue: "q", concurrency: 8 });
    // A message that was left to wait for an hour would never arrive in this test.
    const options = { ...ackWait(3_600_000), concurrency: 8 };
    const worker = await t.start(new Pipeline(tap(turn), persist(nc, "out.a")), options, nc);
    return supervise([service, worker], { nc });
  }
  const apps = [await start(), await start()];

  let sent = 0;
  let rolling = true;
  const wrong: unknown[] = [];
  const load = Array.from({ length: 16 }, async () => {
    while (rolling) {
      const text = `${++sent}`;
      const asked = t.nc.request("ask", text, { timeout: 30_000 }).then((m) => m.string(), String);
      const [reply] = await Promise.all([asked, t.send(text)]);
      if (reply !== text) wrong.push(reply);
    }
  });
  for (let restarts = 0; restarts < 12; restarts++) {
    const next = await start();
    apps.push(next);
    await until(() => next.health().runners.every(({ ok }) => ok > 20));
    await apps.shift()!.stop();
  }
  rolling = false;
  await Promise.all(load);
  await t.settled();
  await Promise.all(apps.map((app) => app.stop()));
  assert.deepEqual([wrong, t.errors], [[], []]);
  assert.equal((await t.jsm.streams.info("OUT")).state.messages, sent);
});
