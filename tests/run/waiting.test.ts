import assert from "node:assert/strict";
import { Pipeline, Postponed } from "@msgpipe/msgpipe";
import { client, contract } from "@msgpipe/msgpipe/contract";
import { type Endpoint, endpoint, type EndpointOptions, serve } from "@msgpipe/msgpipe/run";
import { tap } from "@msgpipe/msgpipe/steps";
import { failureOf, gate, headersOf, until } from "../support/basics.ts";
import { setUp } from "../support/nats.ts";

/** A service on `work.*` whose only slot is taken until `open` is called. */
async function busyService(kind: "serve" | "endpoint", more: EndpointOptions = {}) {
  const t = await setUp();
  const { open, opened } = gate();
  const ran: string[] = [];
  const errors: Error[] = [];
  const pipeline = new Pipeline(tap((_, msg) => (ran.push(msg.subject.slice(5)), opened)));
  const options = { ...more, onError: (error: unknown) => errors.push(error as Error) };
  const runner = kind === "serve"
    ? serve(t.nc, pipeline, { ...options, subject: "work.*" })
    : endpoint(t.nc, pipeline, options);
  if (kind === "endpoint") t.nc.subscribe("work.*", { callback: (runner as Endpoint).handler });
  const ask = (name: string, headers = {}) =>
    t.nc.request(`work.${name}`, "", { timeout: 30_000, headers: headersOf(headers) });
  const first = ask("first");
  await until(() => ran.length === 1);
  return { ...t, runner, ran, errors, ask, first, release: open };
}

for (const kind of ["serve", "endpoint"] as const) {
  Deno.test(`${kind}: past maxWaitMs a request gets a 503 at once and never runs`, async () => {
    await using t = await busyService(kind, { maxWaitMs: 20 });
    t.nc.publish("work.event");
    const late = await t.ask("late");
    assert.equal(late.headers?.get("Nats-Service-Error-Code"), "503");
    t.release();
    assert.equal((await t.first).headers, undefined);
    await t.ask("next");
    await t.runner.stop();
    assert.deepEqual(t.ran, ["first", "event", "next"]);
    assert.deepEqual([t.runner.stats.ok, t.runner.stats.failed], [3, 1]);
    assert.match(t.errors.join(), /^Rejected: .*waited more than 20 ms$/);
  });
}

Deno.test("a call whose caller has gone is not started", async () => {
  await using t = await busyService("serve");
  const api = client(t.nc, contract({ "work.:name": { output: null } }));
  const call = (name: string, timeoutMs: number) =>
    api.call("work.:name", undefined, { params: { name }, timeoutMs });
  const gone = failureOf(call("gone", 20));
  const waits = [call("patient", 30_000), t.ask("odd", { "Msgpipe-Timeout-Ms": "soon" })];
  await until(() => t.runner.stats.pending === 3);
  // The service counts from the request's arrival, so its limit passes after the caller's own.
  const arrived = performance.now();
  assert.equal((await gone).code, 504);
  await until(() => performance.now() > arrived + 20);
  t.release();
  await Promise.all(waits);
  await t.runner.stop();
  assert.deepEqual(t.ran.sort(), ["first", "odd", "patient"]);
  assert.match(t.errors.join(), /its caller stopped waiting after 20 ms$/);
});

Deno.test("a request that is postponed again and again ends at its limit", async () => {
  await using t = await setUp();
  // No one wait comes near the limit, even on a busy machine. Only their sum does.
  let runs = 0;
  const later = tap(() => ++runs < 30 && Promise.reject(new Postponed(20)));
  await using runner = serve(t.nc, later, { subject: "a", maxWaitMs: 400, onError() {} });
  const reply = await t.nc.request("a", "", { timeout: 30_000 });
  assert.match(`${reply.headers?.get("Nats-Service-Error")}`, /waited more than 400 ms/);
  await until(() => runner.stats.failed === 1);
});

Deno.test("a forced stop answers a waiting request once, and leaves no timer", async () => {
  await using t = await busyService("serve", { maxWaitMs: 3_600_000 });
  const waiting = t.ask("waiting");
  await until(() => t.runner.stats.pending === 1);
  await t.runner.stop({ timeoutMs: 0 });
  assert.equal((await waiting).headers?.get("Nats-Service-Error"), "the service is stopping");
  assert.throws(() => endpoint(t.nc, new Pipeline(), { maxWaitMs: 0 }), /endpoint: maxWaitMs must/);
});
