// What becomes of a value between the handler and the caller.
import assert from "node:assert/strict";
import { type } from "arktype";
import * as v from "valibot";
import { z } from "zod";
import { Pipeline, Rejected } from "@msgpipe/msgpipe";
import { client, contract, implement, type Operation } from "@msgpipe/msgpipe/contract";
import { serve } from "@msgpipe/msgpipe/run";
import { gunzip, gzip, map } from "@msgpipe/msgpipe/steps";
import { testConnection } from "@msgpipe/msgpipe/testing";
import { failureOf, message } from "../support/basics.ts";
import { setUp } from "../support/nats.ts";

type Output = NonNullable<Operation["output"]>;

const euros = z.number().transform((cents) => cents / 100);
const NOON = new Date("2030-01-01T12:00:00Z");
const HOUR = 3_600_000;

Deno.test("a value is transformed once, and a bare caller gets the schema's result", async () => {
  await using t = await setUp();
  const editInPlace = (given: { cents: number }) =>
    Object.assign(given, { cents: given.cents + 1 });
  const cases: [Output, () => unknown, unknown][] = [
    [z.object({ euros }), () => ({ euros: 250, secret: 1 }), { euros: 2.5 }],
    [v.pipe(v.number(), v.transform((n) => n / 100)), () => 250, 2.5],
    [type("number").pipe((n) => n / 100), () => 250, 2.5],
    [z.number().transform((n) => Promise.resolve(n + 1)), () => 1, 2],
    [z.string().transform((text) => text.length), () => "abc", 3],
    [z.string().transform(() => undefined), () => "abc", undefined],
    [z.object({ a: z.number() }).transform(({ a }) => ({ b: a })), () => ({ a: 1 }), { b: 1 }],
    [z.array(z.number()).transform((all) => all.slice(0, -1)), () => [1, 2, 3], [1, 2]],
    [
      z.object({ a: z.number(), b: z.number() }).transform(({ a }) => ({ a })),
      () => ({ a: 1, b: 2 }),
      { a: 1 },
    ],
    [z.any().transform(editInPlace), () => ({ cents: 1 }), { cents: 2 }],
    [z.object({ qty: z.number().default(1) }), () => ({}), { qty: 1 }],
    [z.coerce.date(), () => NOON, NOON],
    [z.date(), () => NOON, NOON],
    [z.date().transform((at) => at.getTime()), () => NOON, +NOON],
    [z.coerce.date().transform((at) => new Date(+at + HOUR)), () => NOON, new Date(+NOON + HOUR)],
    [z.coerce.string().transform((url) => new URL(url)), () => "a:b", new URL("a:b")],
    [
      z.array(z.object({ text: z.string(), at: z.coerce.date(), euros, 1: z.date() })),
      () => Array(2).fill({ text: NOON.toJSON(), at: NOON, euros: 250, 1: NOON }),
      Array(2).fill({ text: NOON.toJSON(), at: NOON, euros: 2.5, 1: NOON }),
    ],
  ];
  for (const [output, make, right] of cases) {
    const one = contract({ get: { output } });
    await using _ = serve(t.nc, implement(one, { get: map(make) }), { subject: "get" });
    assert.deepEqual(await client(t.nc, one).call("get"), right);
    const bare = await t.nc.request("get", "", { timeout: 20_000 });
    assert.equal(bare.string(), JSON.stringify(right) ?? "");
  }
});

Deno.test("a result that can be neither sent nor made again is a 502, and never a wrong value", async () => {
  await using t = await setUp();
  const one = contract({
    get: { output: z.object({ euros, url: z.string().transform((url) => new URL(url)) }) },
  });
  const handlers = implement(one, { get: map(() => ({ euros: 250, url: "a:b" })) });
  await using _ = serve(t.nc, handlers, { subject: "get" });
  const error = await failureOf(client(t.nc, one).call("get"));
  assert.match(`${error.code} ${error.message}`, /^502 .*a value that JSON cannot carry/);
});

Deno.test("a result that is no JSON still reaches the next step", async () => {
  const one = contract({ get: { output: z.number().transform(BigInt) } });
  const pipeline = new Pipeline(implement(one, { get: map(() => 7) }));
  assert.equal((await pipeline.transform(message("", { subject: "get" }))).value, 7n);
});

Deno.test("the caller's own schema still checks a reply, and a compressed one is transformed once", async () => {
  await using t = await setUp();
  const both = contract({ name: { output: z.string().trim() }, price: { output: euros } });
  const handlers = implement(both, { name: map(() => " a "), price: map(() => 250) }, {
    outgoing: gzip(),
  });
  await using _ = serve(t.nc, handlers, { subject: both.subjects });
  const options = { incoming: gunzip() };
  assert.equal(await client(t.nc, both, options).call("price"), 2.5);
  const other = client(t.nc, contract({ name: { output: z.number() } }), options);
  assert.match((await failureOf(other.call("name"))).message, /expected number/);
});

Deno.test("a call resolves on its service's answer, and never on a stream's publish ack", async () => {
  await using t = await setUp();
  await t.addStream("AUDIT", { subjects: ["do"], max_msgs: 7, discard: "new" });
  const lookalike = { stream: "MINE", seq: 9 };
  for (const output of [null, z.unknown(), z.object({}).loose()]) {
    const one = contract({ do: { input: z.boolean(), output } });
    const api = client(t.nc, one as never as ReturnType<typeof anyOutput>);
    assert.equal((await failureOf(api.call("do", true, { timeoutMs: 100 }))).code, 504);
    const handler = map(async (allowed: boolean) => {
      // The stream answers first.
      await t.jsm.streams.info("AUDIT");
      if (!allowed) throw new Rejected(403, "not you");
      return lookalike;
    });
    await using _ = serve(t.nc, implement(one, { do: handler }), { subject: "do", onError() {} });
    assert.equal((await failureOf(api.call("do", false))).code, 403);
    assert.deepEqual(await api.call("do", true), output ? lookalike : undefined);
  }
});

const anyOutput = () => contract({ do: { input: z.boolean(), output: z.unknown() } });

Deno.test("any service may answer in the shape of a publish ack, where no stream listens", async () => {
  const config =
    `accounts { A { users: [{ user: a }], jetstream: true }, B { users: [{ user: b }] } }`;
  await using t = await setUp({ config }, { user: "a" });
  for (const nc of [t.nc, await t.open({ user: "b" }), testConnection()]) {
    nc.subscribe("do", { callback: (_, msg) => void msg.respond(`{"stream":"S","seq":1}`) });
    assert.deepEqual(await client(nc, anyOutput()).call("do", true), { stream: "S", seq: 1 });
  }
});
