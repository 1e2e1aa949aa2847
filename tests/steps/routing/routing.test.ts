import assert from "node:assert/strict";
import * as fc from "fast-check";
import { Dropped, MutableMsg, Pipeline, Rejected, SyncPipeline } from "@msgpipe/msgpipe";
import { persist } from "@msgpipe/msgpipe/jetstream";
import { serve } from "@msgpipe/msgpipe/run";
import {
  correlate,
  filter,
  json,
  map,
  maxBytes,
  publish,
  removeHeader,
  request,
  requireHeader,
  route,
  setHeader,
  setSubject,
  when,
} from "@msgpipe/msgpipe/steps";
import { testMsg } from "@msgpipe/msgpipe/testing";
import { message } from "../../support/basics.ts";
import { setUp } from "../../support/nats.ts";

Deno.test("route picks the first of the patterns that nats-server delivers to", async () => {
  await using t = await setUp();
  const tokens = (...from: string[]) =>
    fc.array(fc.constantFrom(...from), { minLength: 1, maxLength: 3 });
  const pattern = fc.tuple(
    tokens("a", "b", "A", "*", "*", "a*", ">b", "é"),
    fc.constantFrom("", "", ".>"),
  ).map(([head, tail]) => head.join(".") + tail);
  const subject = tokens("a", "a", "b", "A", "a*", ">b", "é", "").map((all) =>
    all.join(".") || "a"
  );
  let matched = 0;
  await fc.assert(
    fc.asyncProperty(
      fc.uniqueArray(
        fc.oneof({ arbitrary: pattern, weight: 20 }, { arbitrary: fc.constant(">"), weight: 1 }),
        { minLength: 1 },
      ),
      fc.array(subject, { minLength: 10 }),
      async (patterns, subjects) => {
        const first = subjects.map(() => Infinity);
        const subs = patterns.map((p, index) =>
          t.nc.subscribe(p, {
            callback: (_, m) =>
              void (first[m.json<number>()] = Math.min(first[m.json<number>()], index)),
          })
        );
        subjects.forEach((s, i) => t.nc.publish(s, `${i}`));
        await t.nc.flush();
        subs.forEach((sub) => sub.unsubscribe());
        const routed = new SyncPipeline(
          route(Object.fromEntries(patterns.map((p, index) => [p, map(() => index)]))),
        );
        const ours = subjects.map((subject) => routed.transform(message("", { subject }))).map((
          r,
        ) => r.isError ? Infinity : r.value.value);
        assert.deepEqual(ours, first);
        matched += first.filter(Number.isFinite).length;
      },
    ),
    { seed: 3, numRuns: 200 },
  );
  assert.ok(matched > 200);
});

Deno.test("route puts named tokens in context.params, and no match is 404", () => {
  const routed = route({ "orders.:region.*": route({ "*.*.:__proto__": (m) => m }) });
  const { params } = routed(message("", { subject: "orders.eu.new" })).context;
  assert.deepEqual(Object.entries(params!), [["region", "eu"], ["__proto__", "new"]]);
  assert.throws(() => routed(message("", { subject: "orders.eu" })), { code: 404 });
});

Deno.test("when takes one branch, or none", () => {
  const sign = new SyncPipeline(
    json<number>(),
    when((n) => n > 0, map(() => 1), when((n) => n < -1, map(() => -1))),
  );
  assert.deepEqual(["5", "-5", "0"].map((n) => sign(message(n)).value), [1, -1, 0]);
});

Deno.test("header steps ignore letter case", () => {
  const input = message("", { headers: { TENANT: "a", secret: "b", "correlation-id": "c" } });
  const out = new SyncPipeline(
    requireHeader("tenant"),
    setHeader("Tenant", "z"),
    removeHeader("Secret"),
    correlate(),
  )(input);
  assert.deepEqual([...out.headers!], [["Tenant", ["z"]], ["Correlation-Id", ["c"]]]);
  assert.throws(() => requireHeader("secret")(out), {
    code: 400,
    message: "header secret is missing",
  });
  const ids = [message(), message()].map((m) => correlate()(m).context.correlationId);
  assert.notEqual(ids[0], ids[1]);
});

Deno.test("maxBytes refuses only what is larger", () => {
  assert.equal(maxBytes(2)(message("ab")).string(), "ab");
  assert.throws(() => maxBytes(2)(message("abc")), { code: 413 });
});

Deno.test("a subject or header made from user data cannot break the protocol", async () => {
  await using t = await setUp({}, { reconnect: false });
  const seen = t.collect(">");
  const own = (value: string) => value;
  for (
    const step of [setSubject(own), publish(t.nc, own), request(t.nc, own), persist(t.nc, own)]
  ) {
    for (
      const value of [
        "",
        "a b",
        "a\tb",
        "a\r\nPUB x 0",
        "a.*",
        ">",
        "a..b",
        ".a",
        "a.",
        "a\0",
        "é".repeat(3000),
        null,
        5,
      ]
    ) {
      await assert.rejects(
        new Pipeline(json<string>(), step).transform(message(JSON.stringify(value))),
        { code: 400 },
      );
    }
  }
  for (const value of ["a\r\nAdmin: yes", "a\nb", null, {}]) {
    await assert.rejects(
      new Pipeline(json<string>(), setHeader("A", own)).transform(message(JSON.stringify(value))),
      { code: 400 },
    );
  }
  await t.nc.flush();
  assert.deepEqual([seen.length, t.nc.isClosed()], [0, false]);
});

Deno.test("publish forwards headers, but neither the reply subject nor control headers", async () => {
  await using t = await setUp({ config: "max_payload: 1024" });
  const seen = t.collect("out");
  const input = message("x", {
    headers: { a: "1", "Nats-Msg-Id": "1", "nats-rollup": "all", "Msgpipe-Redrive": "S.c" },
  });
  input.reply = "inbox";
  new SyncPipeline(
    publish(t.nc, "out"),
    setHeader("Nats-Msg-Id", "1"),
    setSubject("out"),
    publish(t.nc),
  )(input);
  await t.nc.flush();
  assert.deepEqual(seen.map((m) => [m.string(), m.reply, m.headers!.keys()]), [["x", "", ["a"]], [
    "x",
    "",
    ["a", "Nats-Msg-Id"],
  ]]);
  assert.throws(() => publish(t.nc, "out")(message("x".repeat(2000))), { code: 413 });
});

Deno.test("publish sends a message back where it came from only when told to", async () => {
  await using t = await setUp();
  const seen = t.collect("test");
  const arrived = testMsg({ subject: "test" });
  assert.throws(() => publish(t.nc)(arrived), /allowSameSubject/);
  assert.throws(
    () => new SyncPipeline(setSubject("b"), publish(t.nc, "test"))(new MutableMsg(arrived)),
    Rejected,
  );
  publish(t.nc, "test", { allowSameSubject: true })(arrived);
  await t.nc.flush();
  assert.equal(seen.length, 1);
});

Deno.test("request takes the reply's payload, and sorts its failures", async () => {
  await using t = await setUp();
  await using _ = serve(
    t.nc,
    new Pipeline(
      json<number>(),
      filter((n) => n > 0),
      map((n) => {
        if (n >= 400) throw new Rejected(n, "no");
        return n * 2;
      }),
      setHeader("b", "2"),
    ),
    { subject: "double", onError() {} },
  );
  const ask = (data: string, subject = "double") =>
    new Pipeline(request(t.nc, subject, { timeoutMs: subject === "mute" ? 20 : 5000 }), json())
      .transform(message(data, { headers: { a: "1" } }));
  const out = await ask("2");
  assert.deepEqual([out.value, out.subject, out.headers!.keys()], [4, "test", ["a", "b"]]);
  await assert.rejects(ask("404"), { name: "Rejected", code: 404, message: "no" });
  await assert.rejects(ask("503"), { name: "Error", message: /answered 503: no/ });
  await assert.rejects(ask("0"), Dropped);
  await assert.rejects(ask("1", "nobody"), { name: "Error", message: /no responders/ });
  t.collect("mute");
  await assert.rejects(ask("1", "mute"), { name: "Error", message: /timeout/ });
});
