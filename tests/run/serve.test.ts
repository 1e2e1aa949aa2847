import assert from "node:assert/strict";
import { type Msg, Pipeline, Rejected } from "@msgpipe/msgpipe";
import { endpoint, serve } from "@msgpipe/msgpipe/run";
import { Svcm } from "@nats-io/services";
import {
  broadcast,
  correlate,
  filter,
  json,
  map,
  setHeader,
  tap,
  text,
  timeout,
} from "@msgpipe/msgpipe/steps";
import { gate, headersOf, never, until } from "../support/basics.ts";
import { setUp } from "../support/nats.ts";
import { trackTimers } from "../support/timers.ts";

const quiet = { onError() {} };
const errorOf = (reply: Msg) =>
  `${reply.headers?.get("Nats-Service-Error-Code")} ${reply.headers?.get("Nats-Service-Error")}`;

Deno.test("each outcome gets exactly one reply", async () => {
  await using t = await setUp({ config: "max_payload: 1024" });
  const errors: string[] = [];
  const runner = serve(
    t.nc,
    new Pipeline(
      text(),
      filter((v) => v !== "drop"),
      map((v, m) => {
        if (v.startsWith("early")) [m.respond("first"), m.respond("second")];
        if (v === "reject") throw new Rejected(422, `no\n${"o".repeat(3000)}`);
        if (v.endsWith("crash")) throw new Error("secret");
        if (v === "moved") m.reply = "elsewhere";
        return v === "large" ? "x".repeat(2000) : v;
      }),
    ),
    { subject: ["a", "b.*"], onError: (error) => errors.push(`${error}`.slice(0, 13)) },
  );
  const replies = t.collect("inbox");
  for (const data of ["ok", "drop", "reject", "crash", "large", "early", "early crash", "moved"]) {
    t.nc.publish(data === "ok" ? "b.1" : "a", data, { reply: "inbox" });
  }
  t.nc.publish("a", "event");
  await runner.stop();
  assert.deepEqual(
    replies.map((r) => r.string() || r.headers!.get("Msgpipe-Dropped") || errorOf(r).slice(0, 30)),
    [
      "ok",
      "true",
      `422 no ${"o".repeat(23)}`,
      "500 internal error",
      "500 the reply is larger than t",
      "first",
      "first",
      "moved",
    ],
  );
  assert.deepEqual(errors, ["Rejected: no\n", "Error: secret", "Rejected: the", "Error: secret"]);
  assert.deepEqual([runner.stats.ok, runner.stats.dropped, runner.stats.failed], [4, 1, 4]);
});

Deno.test("a reply has no reply subject, and only the headers that steps set", async () => {
  await using t = await setUp();
  await using _ = serve(
    t.nc,
    new Pipeline(correlate(), setHeader("Same", "1"), tap((_, m) => m.headers!.set("Edited", "2"))),
    { subject: "a" },
  );
  const reply = await t.nc.request("a", "", {
    timeout: 5000,
    headers: headersOf({ Authorization: "x", Same: "1", Edited: "1", "Correlation-Id": "c" }),
  });
  assert.deepEqual([reply.reply, Object.fromEntries(reply.headers!)], ["", {
    "Correlation-Id": ["c"],
    Same: ["1"],
    Edited: ["2"],
  }]);
});

Deno.test("a queue group shares the messages", async () => {
  await using t = await setUp();
  const runners = [1, 2].map(() => serve(t.nc, new Pipeline(), { subject: "a", queue: "q" }));
  for (let i = 0; i < 100; i++) t.nc.publish("a");
  await t.nc.flush();
  assert.equal(runners[0].stats.ok + runners[1].stats.ok, 100);
  assert.ok(runners.every(({ stats }) => stats.ok > 0));
  await Promise.all(runners.map((runner) => runner.stop()));
});

Deno.test("past the backlog's bound a request gets 503, and an event is counted and reported", async () => {
  await using t = await setUp();
  for (const bound of [{ maxPending: 2 }, { maxPendingBytes: 250 }]) {
    const slow = gate();
    const reported: unknown[] = [];
    const runner = serve(t.nc, tap(() => slow.opened), {
      subject: "a",
      ...bound,
      onError: (error) => reported.push((error as Rejected).code),
    });
    for (let i = 0; i < 4; i++) t.nc.publish("a", "x".repeat(100));
    assert.match(errorOf(await t.nc.request("a", "x".repeat(100))), /^503 .*overloaded/);
    assert.deepEqual([runner.stats.inFlight, runner.stats.pending, runner.stats.shed, reported], [
      1,
      2,
      2,
      [503, 503],
    ]);
    const stopped = runner.stop();
    slow.open();
    await stopped;
    assert.equal(runner.stats.ok, 3);
  }
});

Deno.test("a forced stop answers what it held with 503, and a late step sends nothing more", async () => {
  await using t = await setUp();
  const slow = gate();
  const replies = t.collect("inbox");
  const runner = serve(t.nc, tap((_, m) => slow.opened.then(() => m.respond("late"))), {
    subject: "a",
    ...quiet,
  });
  for (const _ of [1, 2]) t.nc.publish("a", "", { reply: "inbox" });
  await t.nc.flush();
  await runner.stop({ timeoutMs: 5 });
  slow.open();
  await assert.rejects(t.nc.request("a"), /no responders/);
  await t.nc.flush();
  assert.deepEqual(replies.map(errorOf), Array(2).fill("503 the service is stopping"));
});

Deno.test("a reconnect is survived, and a closed connection settles done and leaves no timer", async () => {
  await using t = await setUp();
  using timers = trackTimers();
  const runner = serve(t.nc, timeout(tap((_, m) => m.string() === "hang" && never()), 60_000), {
    subject: "a",
    ...quiet,
  });
  await t.server.halt();
  await until(() => runner.stats.state === "reconnecting");
  await t.server.start();
  await until(() => runner.stats.state === "running");
  assert.equal((await t.nc.request("a", "x")).string(), "x");
  t.nc.publish("a", "hang");
  await until(() => runner.stats.inFlight);
  await t.nc.close();
  await assert.rejects(runner.done, /connection was closed/);
  assert.deepEqual([runner.stats.state, timers.live.size], ["failed", 0]);
});

Deno.test("a denied subscription rejects done with the cause", async () => {
  await using t = await setUp({
    config:
      `authorization { users: [{ user: u, password: p, permissions: { subscribe: { deny: "a" } } }] }`,
  }, { user: "u", pass: "p" });
  await assert.rejects(
    serve(t.nc, new Pipeline(), { subject: ["b", "a"], ...quiet }).done,
    /Permissions Violation/,
  );
});

Deno.test("serve refuses subjects that are not valid, or overlap", async () => {
  await using t = await setUp();
  for (const subject of ["", "a b", [], ["a.*", "*.b"], ["a.b.c", "a.>"]]) {
    assert.throws(() => serve(t.nc, new Pipeline(), { subject }), TypeError);
  }
  assert.throws(() => serve(t.nc, new Pipeline(), { subject: "a", queue: "q\r\n" }), /queue/);
});

Deno.test("endpoint answers a micro service's requests, and refuses them once stopped", async () => {
  await using t = await setUp();
  const service = await new Svcm(t.nc as never).add({ name: "s", version: "1.0.0" });
  const runner = endpoint(t.nc, new Pipeline(json<number>(), map((n) => n * 2)), quiet);
  service.addEndpoint("double", runner.handler);
  assert.equal((await t.nc.request("double", "2")).string(), "4");
  assert.match(errorOf(await t.nc.request("double", "x")), /^400 not valid JSON/);
  await runner.stop();
  assert.equal(errorOf(await t.nc.request("double", "2")), "503 the service is stopping");
  await service.stop();
});

Deno.test("a push consumer's message is refused unprocessed, and no reply acks it", async () => {
  await using t = await setUp();
  await t.addStream("IN");
  await t.js.publish("in.a", "x");
  const errors: unknown[] = [];
  await using runner = serve(t.nc, new Pipeline(), {
    subject: "pushed",
    onError: (e) => errors.push(e),
  });
  await t.jsm.consumers.add("IN", {
    durable_name: "c",
    ack_policy: "explicit",
    deliver_subject: "pushed",
    ack_wait: 1e8,
  });
  await until(() => runner.stats.failed >= 2);
  assert.match(`${errors[0]}`, /use consume/);
  assert.equal(runner.stats.ok, 0);
});

Deno.test("a reply that the server refuses is reported", async () => {
  const users =
    `{ user: mute, password: x, permissions: { publish: { deny: "_INBOX.>" } } }, { user: any, password: x }`;
  await using t = await setUp({ config: `authorization { users: [${users}] }` }, {
    user: "any",
    pass: "x",
  });
  const mute = await t.open({ user: "mute" });
  const errors: unknown[] = [];
  await using _ = serve(mute, new Pipeline(), { subject: "a", onError: (e) => errors.push(e) });
  await mute.flush();
  t.nc.publish("a", "", { reply: "_INBOX.1" });
  await until(() => errors.length);
  assert.match(`${errors[0]}`, /Permissions Violation.*_INBOX.1/i);
});

Deno.test("a runner that starts during an outage says so", async () => {
  await using t = await setUp();
  await using first = serve(t.nc, new Pipeline(), { subject: "a" });
  await t.server.halt();
  await until(() => first.stats.state === "reconnecting");
  await using second = serve(t.nc, new Pipeline(), { subject: "b" });
  assert.equal(second.stats.state, "reconnecting");
  await t.server.start();
  await until(() => second.stats.state === "running");
});

Deno.test("a header set in a branch does not put the requester's own in the reply", async () => {
  await using t = await setUp();
  await using _ = serve(
    t.nc,
    new Pipeline(correlate(), broadcast(setHeader("Authorization", "ours"))),
    { subject: "a" },
  );
  const reply = await t.nc.request("a", "", {
    timeout: 5000,
    headers: headersOf({ Authorization: "theirs" }),
  });
  assert.deepEqual(reply.headers!.keys(), ["Correlation-Id"]);
});
