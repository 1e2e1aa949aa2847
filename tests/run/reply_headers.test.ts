import assert from "node:assert/strict";
import { inspect } from "node:util";
import * as fc from "fast-check";
import { type Msg, MutableMsg, Pipeline } from "@msgpipe/msgpipe";
import { persist } from "@msgpipe/msgpipe/jetstream";
import { serve } from "@msgpipe/msgpipe/run";
import * as s from "@msgpipe/msgpipe/steps";
import { bytes, headersOf, message } from "../support/basics.ts";
import { setUp } from "../support/nats.ts";

type Step = (msg: MutableMsg) => Msg | Promise<Msg>;
const recordOf = (msg: { headers?: Iterable<[string, string[]]> }) =>
  Object.fromEntries([...msg.headers ?? []].map(([name, values]) => [name, values.join()]));

/** A server, and a way to ask a pipeline that is served on it. */
async function serving() {
  const t = await setUp();
  const ask = (subject: string, headers: Record<string, string> = {}, data = "") =>
    t.nc.request(subject, data, { headers: headersOf(headers), timeout: 5000 });
  return { ...t, ask };
}

/** A step that runs `inner` for the first message, and returns that result for every message. */
function cached(inner: Pipeline): Step {
  let result: Promise<MutableMsg> | undefined;
  return (msg) => result ??= inner.transform(msg);
}

Deno.test("a cached result brings its payload, and nothing of the caller that it was made for", async () => {
  await using t = await serving();
  const rates = new Pipeline(
    s.map(() => "rate"),
    s.setHeader("Source", "bank"),
    s.tap((_, msg) => msg.context.fresh = true),
  );
  const signIn = s.tap((_, { headers, context }) => {
    if (headers?.has("Authorization")) context.user = headers.get("Authorization");
  });
  const view = s.map((rate, { context, headers }) => [
    rate,
    context.user,
    context.fresh,
    headers?.get("Authorization"),
  ]);
  const pipeline = new Pipeline(s.correlate(), signIn, cached(rates), view);
  await using _ = serve(t.nc, pipeline, { subject: "rates" });
  for (const user of ["ann", "bob", undefined]) {
    const id = { "Correlation-Id": `of-${user}` };
    const reply = await t.ask("rates", user ? { ...id, Authorization: user } : id);
    assert.deepEqual(reply.json(), ["rate", user ?? null, true, user ?? ""]);
    assert.deepEqual(recordOf(reply), { ...id, Source: "bank" });
  }
});

Deno.test("what earlier steps gave the first caller stays behind, however its result was cached", async () => {
  await using t = await serving();
  const inner = new Pipeline(s.map(() => "rate"), s.setHeader("Source", "bank"));
  const signIn = s.when(
    (_, msg) => msg.headers?.has("Authorization"),
    new Pipeline(s.provide("user", () => "ann"), s.setHeader("Set-Cookie", "ann")),
  );
  const ways: [(msg: MutableMsg) => unknown, object][] = [
    [(msg) => inner.transform(msg), { Source: "bank" }],
    [(msg) => inner.transform(msg).then(MutableMsg.fromMsg), { Source: "bank" }],
    [(msg) => inner(msg), { Source: "bank" }],
  ];
  for (const [fill, headers] of ways) {
    let cache: unknown;
    // The first caller only fills the cache, and goes on with its own message.
    const step = (msg: MutableMsg) => cache ? cache as Msg : (cache = fill(msg), msg);
    const view = s.map((value, msg) => [value, msg.context.user]);
    await using _ = serve(t.nc, new Pipeline(signIn, step, view), { subject: "rates" });
    await t.ask("rates", { Authorization: "ann" });
    const reply = await t.ask("rates");
    assert.deepEqual([reply.json(), recordOf(reply)], [["rate", null], headers]);
  }
});

Deno.test("in your own loop, a cached result is answered to the current caller", async () => {
  await using t = await serving();
  const pipeline = new Pipeline(cached(new Pipeline(s.map(() => 1))));
  t.nc.subscribe("own", {
    callback: (_, msg) => void pipeline.transform(msg).then((out) => out.respond(out.data)),
  });
  for (const _ of [1, 2]) assert.equal((await t.ask("own")).string(), "1");
});

Deno.test("a credential that went onward is not replied, wherever it was sent", async () => {
  await using t = await serving();
  t.nc.subscribe("inner", { callback: (_, msg) => void t.nc.respondMessage(msg) });
  const sends = [s.request(t.nc, "inner"), s.broadcast(s.publish(t.nc, "inner"))];
  for (const [index, send] of sends.entries()) {
    const names = ["Authorization", "X-Api-Key", "Service-Token", "Next-Page-Token"];
    const pipeline = new Pipeline(...names.map((name) => s.setHeader(name, name)), send);
    await using _ = serve(t.nc, pipeline, { subject: `outer${index}` });
    assert.deepEqual(Object.keys(recordOf(await t.ask(`outer${index}`))), ["Next-Page-Token"]);
  }
  await using _ = serve(t.nc, s.setHeader("Authorization", "new"), { subject: "login" });
  assert.deepEqual(recordOf(await t.ask("login")), { Authorization: "new" });
});

Deno.test("the headers option is for one send, and replaces a header in any letter case", async () => {
  await using t = await serving();
  await t.addStream("OUT");
  t.nc.subscribe("inner", { callback: (_, msg) => void t.nc.respondMessage(msg) });
  const [requests, events] = [t.collect("inner"), t.collect("event")];
  const pipeline = new Pipeline(
    s.text(),
    s.publish(t.nc, "event", { headers: (text) => ({ Text: text, Key: undefined }) }),
    persist(t.nc, "out.a", { headers: (text) => Promise.resolve({ "Nats-Msg-Id": text }) }),
    s.request(t.nc, "inner", { headers: { KEY: "ours", Count: 2 } }),
  );
  await using _ = serve(t.nc, pipeline, { subject: "outer", onError() {} });
  assert.deepEqual(recordOf(await t.ask("outer", { key: "theirs" }, "x")), {});
  assert.deepEqual(
    [events[0], { headers: (await t.stored("OUT"))[0].header }, requests[0]].map(recordOf),
    [{ Text: "x" }, { key: "theirs", "Nats-Msg-Id": "x" }, { KEY: "ours", Count: "2" }],
  );
  assert.equal(recordOf(await t.ask("outer", {}, "a\r\nB: 1"))["Nats-Service-Error-Code"], "400");
  assert.throws(() => s.request(t.nc, "a", { headers: { "a b": "1" } }), /header's name/);
  assert.throws(() => s.publish(t.nc, "a", { headers: { A: "1\n" } }), /no line break$/);
});

Deno.test("headers that describe a payload go with it", async () => {
  await using t = await serving();
  const reply = headersOf({ "Content-Type": "text/plain", "Nats-Rollup": "all", "Msgpipe-X": "1" });
  t.nc.subscribe("plain", { callback: (_, msg) => void msg.respond("text", { headers: reply }) });
  const zip = new Pipeline(s.gzip(), s.setHeader("Content-Encoding", "gzip"));
  const answered = await zip.pipe(s.request(t.nc, "plain")).transform(message("x"));
  assert.deepEqual(recordOf(answered), { "Content-Type": "text/plain" });
  assert.deepEqual(recordOf(await zip.pipe(s.gunzip()).transform(message("x"))), {});

  const seen = t.collect("copy");
  const copy = s.publish(t.nc, "copy");
  await using _ = serve(t.nc, new Pipeline(copy, s.map(() => 12), copy), { subject: "sized" });
  await t.ask("sized", { "Content-Length": "1" }, "x");
  assert.deepEqual(seen.map(recordOf), [{ "Content-Length": "1" }, {}]);
});

Deno.test("a step that returns the answer to its own request passes on that answer's error", async () => {
  await using t = await serving();
  await using _inner = serve(t.nc, s.guard(() => false), { subject: "inner", onError() {} });
  for (const nc of [t.nc, await t.open({ inboxPrefix: "mine" })]) {
    await using _outer = serve(nc, (msg) => nc.request("inner", msg.data), { subject: "outer" });
    await nc.flush();
    assert.equal(recordOf(await t.ask("outer"))["Nats-Service-Error-Code"], "403");
  }
});

Deno.test("a spread message keeps its subject and headers", async () => {
  const spread = (msg: MutableMsg) => ({ ...msg, data: bytes("new") }) as unknown as Msg;
  const out = await new Pipeline(spread).transform(message("old", { headers: { a: "1" } }));
  assert.deepEqual([out.subject, recordOf(out), out.string()], ["test", { a: "1" }, "new"]);
});

Deno.test("a logged message shows its own parts, and not the connection", async () => {
  await using t = await setUp(
    { config: "authorization { user: u, password: hunter2 }" },
    { user: "u", pass: "hunter2" },
  );
  const shown: string[] = [];
  const log = s.tap((_, msg) => {
    msg.context.user = "ann";
    shown.push(inspect(msg, { depth: 20 }), Deno.inspect(msg, { depth: 20 }));
  });
  await using _ = serve(t.nc, log, { subject: "logged" });
  await t.nc.request("logged", "x".repeat(5000), { headers: headersOf({ A: "1" }), timeout: 5000 });
  for (const text of shown) {
    assert.match(text, /logged[^]*A[^]*ann[^]*xxx/);
    assert.doesNotMatch(text, /hunter2|x{300}/);
  }
  assert.equal(shown.length, 2);
});

Deno.test("no header that only arrived, with this message or another, is ever in a reply", async () => {
  await using t = await serving();
  t.nc.subscribe("echo", { callback: (_, msg) => void t.nc.respondMessage(msg) });
  const keep = (_: unknown, msg: MutableMsg) => msg;
  const remembering = (pick: (msg: MutableMsg) => unknown): Step => {
    let first: unknown;
    return (msg) => (first ??= pick(msg)) as Msg;
  };
  const leaves: Record<string, () => Step> = {
    read: () => s.tap((_, msg) => msg.headers?.keys()),
    set: () => s.setHeader("Own", "set"),
    append: () => s.tap((_, msg) => msg.headers?.append("Secret", "set")),
    remove: () => s.removeHeader("Tenant"),
    copy: () => MutableMsg.fromMsg,
    spread: () => (msg) => ({ ...msg, data: msg.data }) as unknown as Msg,
    source: () => (msg) => msg.source as Msg,
    unrelated: () => () => message("unrelated", { headers: { Own: "set" } }),
    echo: () => s.request(t.nc, "echo"),
    firstSource: () => remembering((msg) => msg.source),
    firstCopy: () => remembering(MutableMsg.fromMsg),
  };
  const wrappers: Record<string, (inner: Pipeline) => Step> = {
    none: (inner) => inner,
    cached,
    fromSource: (inner) => remembering((msg) => inner.transform(msg.source!)),
    retry: (inner) => s.retry(inner),
    when: (inner) => s.when(() => true, inner),
    broadcast: (inner) => s.broadcast(inner),
    recover: (inner) => s.recover(inner, keep),
    handler: (inner) => s.recover(s.guard(() => false), (_, msg) => inner(msg)),
  };
  const names = (record: object) => fc.constantFrom(...Object.keys(record));
  const groups = fc.array(fc.tuple(names(wrappers), fc.array(names(leaves), { maxLength: 3 })), {
    maxLength: 4,
  });
  const property = fc.asyncProperty(groups, async (picks) => {
    const steps = picks.map(([wrapper, inner]) =>
      wrappers[wrapper](new Pipeline(...inner.map((name) => leaves[name]())))
    );
    await using _ = serve(t.nc, new Pipeline(...steps), { subject: "mixed" });
    for (const caller of [1, 2, 3]) {
      const arrived = `arrived ${caller}`;
      const headers = { Secret: arrived, Tenant: arrived, [`only-${caller}`]: arrived };
      const reply = JSON.stringify(recordOf(await t.ask("mixed", headers)));
      assert.doesNotMatch(reply, /arrived|Service-Error/);
    }
  });
  await fc.assert(property, { seed: 10, numRuns: Number(Deno.env.get("RUNS") ?? 300) });
});

Deno.test("a credential is known in any spelling, and a cookie for the caller is replied", async () => {
  await using t = await serving();
  const secret = ["AccessToken", "authToken", "ClientSecret", "X-Auth-Key", "APIKEY", "id_token2"];
  const replied = ["Set-Cookie", "nextPageToken", "Idempotency-Key", "Author", "Max-Tokens"];
  const sets = [...secret, ...replied].map((name) => s.setHeader(name, `of ${name}`));
  await using _ = serve(t.nc, new Pipeline(...sets, s.publish(t.nc, "onward")), { subject: "a" });
  assert.deepEqual(Object.keys(recordOf(await t.ask("a"))), replied);
});

Deno.test("no error that a requester gets holds a header's value", async () => {
  await using t = await serving();
  await using _refuser = serve(t.nc, (msg) => (msg.respondError(403, ""), msg), {
    subject: "no.*",
  });
  const token = (_: unknown, msg: MutableMsg) => msg.headers!.get("Authorization");
  const failing: [Step, RegExp][] = [
    [s.setHeader("Onward", (_, msg) => `${token(_, msg)}\n`), /header Onward must be/],
    [s.publish(t.nc, "b", { headers: (_, msg) => ({ B: `${token(_, msg)}\n` }) }), /header B must/],
    [s.publish(t.nc, "b", { headers: (_, msg) => ({ [`B: ${token(_, msg)}`]: "" }) }), /"B:…"/],
    [s.setSubject((_, msg) => `a b.${token(_, msg)}`), /holds the header Authorization/],
    [new Pipeline(s.setSubject(token), s.route({ a: s.text() })), /holds the header Authorization/],
    [s.request(t.nc, (_, msg) => `no.${token(_, msg)}`), /the service refused it/],
  ];
  for (const [step, text] of failing) {
    const pipeline = new Pipeline(s.setHeader("Authorization", "hunter2"), step);
    await using _ = serve(t.nc, pipeline, { subject: "a", onError() {} });
    const error = recordOf(await t.ask("a"))["Nats-Service-Error"];
    assert.match(error, text);
    assert.doesNotMatch(error, /hunter2/);
  }
  assert.throws(() => s.setHeader("A", "hunter2\n"), /no line break$/);
});

Deno.test("under serve, a second respond sends nothing and says so", async () => {
  await using t = await serving();
  const results: boolean[] = [];
  const twice = s.tap((_, msg) => {
    results.push(msg.respond("one"), msg.respond("two"), msg.respondError(500, "three"));
  });
  await using _ = serve(t.nc, twice, { subject: "a" });
  assert.equal((await t.ask("a")).string(), "one");
  assert.deepEqual(results, [true, false, false]);
});
