// A runner that only listens, and what a runner says of itself.
import assert from "node:assert/strict";
import { Dropped, Postponed, Rejected } from "@msgpipe/msgpipe";
import { consume, deadLetters, follow, persist } from "@msgpipe/msgpipe/jetstream";
import { serve } from "@msgpipe/msgpipe/run";
import * as s from "@msgpipe/msgpipe/steps";
import { testConnection } from "@msgpipe/msgpipe/testing";
import { failureOf, gate, never, until } from "../support/basics.ts";
import { setUp } from "../support/nats.ts";

Deno.test("with reply: false, no outcome sends anything to the requester", async () => {
  await using t = await setUp();
  const replies = t.collect("inbox");
  const said: unknown[] = [];
  const errors: Error[] = [];
  let isPostponed = false;
  const step = s.tap(async (_, msg) => {
    const what = msg.string();
    if (what === "drop") throw new Dropped();
    if (what === "reject") throw new Rejected(400, "no", { details: 1 });
    if (what === "fail") throw new Error("no");
    if (what === "postpone" && (isPostponed = !isPostponed)) throw new Postponed(1);
    if (what === "respond") said.push(msg.respond("mine"), msg.respondError(500, "mine"));
    if (what === "ask") await msg.respondRequest("mine");
    if (what === "hang") await never();
  });
  const onError = (error: unknown) => errors.push(error as Error);
  const runner = serve(t.nc, step, { subject: "price.>", reply: false, maxPending: 1, onError });
  const send = (what: string) => t.nc.publish("price.get", what, { reply: "inbox" });
  for (
    const [at, what] of ["ok", "drop", "reject", "fail", "postpone", "respond", "ask"].entries()
  ) {
    send(what);
    await until(() => runner.stats.ok + runner.stats.dropped + runner.stats.failed > at);
  }
  for (const what of ["hang", "waits", "shed"]) send(what);
  await until(() => runner.stats.shed === 1);
  await runner.stop({ timeoutMs: 0 });
  await t.nc.flush();
  assert.deepEqual([replies, said], [[], [false, false]]);
  assert.match(errors[2].message, /respondRequest cannot be used under serve with reply: false/);
});

Deno.test("a listener leaves the answer to the service, however slow that is", async () => {
  await using t = await setUp();
  const heard = gate();
  await using _service = serve(t.nc, s.map(() => heard.opened.then(() => 250)), {
    subject: "p.get",
  });
  await using _listener = serve(t.nc, s.tap(heard.open), { subject: "p.>", reply: false });
  assert.equal((await t.nc.request("p.get", "tea", { timeout: 30_000 })).json(), 250);
  assert.throws(
    () => serve(t.nc, s.json(), { subject: "p", reply: "no" as never }),
    /reply must be true or false, not "no"/,
  );
});

for (const [name, send] of Object.entries({ persist, publish: s.publish })) {
  Deno.test(`a worker that feeds its own consumer with ${name} is told once, and runs on`, async () => {
    await using t = await setUp();
    await t.addStream("L");
    const start = async (durable_name: string, filter_subject?: string) => {
      const reports: { code: string; message: string }[] = [];
      const to = (_: unknown, msg: { subject: string }) => msg.subject === "l.a" ? "l.b" : "l.a";
      const runner = await consume(t.nc, (send as typeof persist)(t.nc, to), {
        stream: "L",
        consumer: { durable_name, filter_subject },
        deadLetter: false,
        onError: (error) => reports.push(error as never),
      });
      await until(() => runner.stats.ok >= (filter_subject ? 1 : 20));
      await runner.stop();
      return reports;
    };
    await t.js.publish("l.new");
    assert.deepEqual(await start("filtered", "l.new"), []);
    const reports = await start("all");
    assert.deepEqual(reports.map(({ code }) => code), ["FEEDBACK_LOOP"]);
    assert.match(reports[0].message, /sends to "l\.a".*give the consumer a filter_subject/);
  });
}

Deno.test("serve and follow are told of a loop too", async () => {
  await using t = await setUp();
  await t.addStream("L");
  const codes: string[] = [];
  const onError = (error: unknown) => codes.push((error as Error).message.split(" ")[0]);
  const step = persist(t.nc, "l.done");
  await using listener = serve(t.nc, step, { subject: "l.>", reply: false, onError });
  await using follower = await follow(t.nc, step, { stream: "L", onError });
  await using narrow = await follow(t.nc, step, { stream: "L", subject: "l.new", onError });
  await t.js.publish("l.new");
  await until(() => listener.stats.ok > 5 && follower.stats.ok > 5 && narrow.stats.ok === 1);
  assert.deepEqual(codes.sort(), ["follow", "serve"]);
});

Deno.test("the log says that the runner failed only when it ends", async () => {
  const user = `{user: u, password: p, permissions: {publish: {deny: x}, subscribe: {deny: y}}}`;
  await using t = await setUp({ config: `authorization {users: [${user}]}` }, {
    user: "u",
    pass: "p",
  });
  const lines: string[] = [];
  const real = console.error;
  console.error = (_, line, error) => lines.push(`${line} ${error.message}`);
  try {
    await using running = serve(t.nc, s.json(), { subject: "a" });
    t.nc.publish("x");
    await until(() => lines.length === 1);
    await failureOf(serve(t.nc, s.json(), { subject: "y" }).done);
    assert.equal(running.stats.state, "running");
  } finally {
    console.error = real;
  }
  assert.match(lines[0], /^msgpipe: the runner reports: .*Violation for Publish to "x"/);
  assert.match(lines[1], /^msgpipe: the runner failed: .*Violation for Subscription to "y"/);
});

Deno.test("what reads a stream says that testConnection is no server", async () => {
  await using nc = testConnection();
  const starts = [
    () => consume(nc, s.json(), { stream: "S", consumer: "c", deadLetter: false }),
    () => follow(nc, s.json(), { stream: "S" }),
    () => Array.fromAsync(deadLetters(nc, { stream: "S", deadLetter: "dead" })),
  ];
  for (const start of starts) {
    await assert.rejects(start, /needs a connection to a real nats-server/);
  }
});
