// One rule for a cached result: the next caller gets what the cached pipeline changed, and keeps
// its own of everything else.
import assert from "node:assert/strict";
import { Readable } from "node:stream";
import * as fc from "fast-check";
import { z } from "zod";
import { type Msg, MutableMsg, Pipeline } from "@msgpipe/msgpipe";
import { observe, traces } from "@msgpipe/msgpipe/observe";
import { serve } from "@msgpipe/msgpipe/run";
import * as s from "@msgpipe/msgpipe/steps";
import { failureOf, headersOf, message, turn } from "../support/basics.ts";
import { setUp } from "../support/nats.ts";

type Step = (msg: MutableMsg) => Msg | Promise<Msg>;
const pipe = (...steps: unknown[]) => new Pipeline(...steps as Step[]);

/** A step that keeps what `make` gives for the first message, and returns it for every message. */
function keeping(make: (msg: MutableMsg) => unknown): Step {
  let kept: unknown;
  return (msg) => (kept ??= make(msg)) as Msg;
}
const cached = (...steps: unknown[]) => keeping((msg) => pipe(...steps).transform(msg));
const call = (pipeline: Pipeline, user: string) =>
  pipeline.transform(message(JSON.stringify({ user }), { headers: { Login: user } }));

/** What bob finds at the end of the pipeline, after ann has been through it. */
async function second(...steps: unknown[]): Promise<MutableMsg> {
  const pipeline = pipe(...steps);
  await call(pipeline, "ann");
  return call(pipeline, "bob");
}

const rate = s.provide("rate", () => 2);
const login = s.provide("user", (_, msg) => msg.headers!.get("Login"));

Deno.test("a payload that the cached pipeline did not set stays behind", async () => {
  const named = z.object({ user: z.string().transform((user) => user.toUpperCase()) });
  const cases: [unknown[], unknown][] = [
    [[s.json(), cached(rate)], { user: "bob" }],
    [[s.json(named), cached(rate)], { user: "BOB" }],
    [[cached(rate), s.json()], { user: "bob" }],
    [[cached(s.json(named), rate)], { user: "BOB" }],
    [[s.text(), cached(s.json(), s.json(named), rate)], { user: "BOB" }],
    [[s.json(), keeping((msg) => pipe(rate)(msg))], { user: "bob" }],
    [[s.json(), keeping((msg) => pipe(rate).transform(msg.source!))], { user: "bob" }],
  ];
  for (const [steps, value] of cases) {
    const result = await second(...steps);
    assert.deepEqual([result.value, result.json(), result.context], [value, value, { rate: 2 }]);
  }
});

Deno.test("a payload that the cached pipeline set, fetched or decoded after that is given", async () => {
  const fetch = () => message("7");
  for (const steps of [[s.map(() => 7)], [fetch], [fetch, s.json(z.number())]]) {
    assert.equal((await second(s.json(), cached(...steps))).json(), 7);
  }
});

Deno.test("a message that is kept as it is gives its payload, and nothing else", async () => {
  const result = await second(s.json(), login, keeping(MutableMsg.fromMsg));
  assert.deepEqual([result.value, result.context, result.headers!.get("Login")], [
    { user: "ann" },
    { user: "bob" },
    "bob",
  ]);
});

Deno.test("an async schema in a cached pipeline is an error, and no leak", async () => {
  const error = await failureOf(second(cached(s.json(z.any().refine(() => turn().then(() => 1))))));
  assert.match(error.message, /json is async here, so put it before the cached pipeline/);
});

Deno.test("what a cached pipeline decrypts or inflates goes only to a caller with the same bytes", async () => {
  const key = new Uint8Array(16);
  for (const [pack, unpack] of [[s.encrypt(key), s.decrypt(key)], [s.gzip(), s.gunzip()]]) {
    const [ann, bob] = [await call(pipe(pack), "ann"), await call(pipe(pack), "bob")];
    const pipeline = pipe(cached(unpack, s.json(), rate));
    for (const _ of [1, 2]) {
      assert.deepEqual((await pipeline.transform(message(ann.data))).value, { user: "ann" });
    }
    const error = await failureOf(pipeline.transform(message(bob.data)));
    assert.match(error.message, /is async here, so put it before the cached pipeline/);
  }
});

Deno.test("a cached chain of two pipelines gives what both changed", async () => {
  const [first, last] = [pipe(rate, s.map(() => 7)), pipe(s.provide("limit", () => 3))];
  const keep = keeping(async (msg) => last.transform(await first.transform(msg)));
  const result = await second((msg: MutableMsg) => msg.source && keep(msg));
  assert.deepEqual([result.value, result.context], [7, { rate: 2, limit: 3 }]);
});

Deno.test("the part of a chain that each caller runs for itself stays behind", async () => {
  for (
    const given of [(msg: MutableMsg) => msg, MutableMsg.fromMsg, (m: MutableMsg) => m.source!]
  ) {
    const keep = cached(rate);
    const result = await second(async (msg: MutableMsg) =>
      keep(await pipe(login, s.map((_, { context }) => context.user)).transform(given(msg)))
    );
    assert.deepEqual([result.json(), result.context], [{ user: "bob" }, { rate: 2 }]);
  }
});

Deno.test("a generator is not read a second time as though it were empty", async () => {
  const rows = s.map(function* () {
    yield* [1, 2];
  });
  const seen: unknown[] = [];
  const eachRow = s.each((all: Iterable<number>) => all, s.tap((row) => seen.push(row)));
  assert.match((await failureOf(second(cached(rows), eachRow))).message, /read before/);
  assert.deepEqual(seen, [1, 2]);
  for (const stream of [ReadableStream.from([1]), Readable.from([1])]) {
    const error = await failureOf(second(cached(s.map(() => stream)), eachRow));
    assert.match(error.message, /read before/);
  }

  const failing = s.each((all: Iterable<number>) => all, s.tap(() => Promise.reject(new Error())));
  const retried = call(pipe(rows, s.retry(failing, { backoff: 1 })), "ann");
  assert.match((await failureOf(retried)).message, /read before/);
});

Deno.test("under any nesting of wrappers, a caller gets the cached changes and nothing of another", async () => {
  await using t = await setUp();
  const pass = s.tap(() => {});
  const wrappers: Record<string, (inner: Step) => unknown> = {
    nested: (inner) => pipe(inner),
    transform: (inner) => (msg: MutableMsg) => pipe(inner).transform(msg),
    retry: (inner) => s.retry(inner),
    secondAttempt(inner) {
      const tried = new WeakSet<object>();
      const failOnce = s.tap((_, { source }) => {
        if (!tried.has(source!) && tried.add(source!)) throw new Error("once");
      });
      return s.retry(pipe(inner, failOnce), { backoff: 0 });
    },
    timeout: (inner) => s.timeout(inner, 60_000),
    policy: (inner) => s.policy({ execute: (work: () => unknown) => work() } as never, inner),
    recover: (inner) => s.recover(inner, (error) => Promise.reject(error)),
    handler: (inner) => s.recover(s.guard(() => false), (_, msg) => pipe(inner).transform(msg)),
    when: (inner) => s.when(() => true, inner),
    route: (inner) => s.route({ ">": inner }),
    named: (inner) => s.named("name", inner),
    dedupe: (inner) => s.dedupe(inner, { key: () => crypto.randomUUID() }),
    observe: (inner) => observe(pipe(inner), traces()),
    broadcast: (inner) => s.broadcast(inner, inner),
    gather: (inner) =>
      s.broadcast(s.gather({ task: (_: unknown, msg: MutableMsg) => pipe(inner).transform(msg) })),
    // Each part is a caller of its own, with a longer name.
    each: (inner) =>
      s.each(
        (_: unknown, msg: MutableMsg) => ["a", "b"].map((part) => `${msg.context.who}${part}`),
        pipe(...becomes((msg) => `${msg.value}`), inner),
        { concurrency: 2 },
      ),
  };
  /** Puts a caller's name into all that a message carries. */
  const becomes = (nameOf: (msg: MutableMsg) => string) => [
    s.provide("who", (_, msg) => nameOf(msg)),
    s.tap((_, msg) => msg.context[`only-${msg.context.who}`] = true),
    s.setHeader("Who", (_, msg) => `${msg.context.who}`),
    s.setSubject((_, msg) => `of.${msg.context.who}`),
    s.map((_, msg) => msg.context.who),
  ];
  const changes: Record<string, () => unknown> = {
    nothing: () => pass,
    wait: () => s.tap(turn),
    decode: () => s.json(z.string()),
    text: () => s.text(),
    context: () => rate,
    header: () => s.setHeader("Shared", "yes"),
    subject: () => s.setSubject("shared"),
    payload: () => pipe(s.map(() => "shared"), s.encode({ encode: jsonBytes })),
  };
  const jsonBytes = (value: unknown) => new TextEncoder().encode(JSON.stringify(value));
  const caches: Record<string, (steps: unknown[]) => Step> = {
    transform: (steps) => cached(...steps),
    call: (steps) => keeping((msg) => pipe(...steps)(msg)),
    copy: (steps) => keeping((msg) => pipe(...steps).transform(msg).then(MutableMsg.fromMsg)),
    ofCopy: (steps) => keeping((msg) => pipe(...steps).transform(MutableMsg.fromMsg(msg))),
    twice: (steps) => cached(cached(...steps)),
    retried: (steps) => keeping(s.retry(pipe(...steps)) as Step),
    inPlace: (steps) =>
      keeping(s.when(() => true, steps.length === 1 ? steps[0] as Step : pipe(...steps))),
    chain: (steps) =>
      keeping(async (msg) => {
        for (const step of [pass, ...steps]) msg = await pipe(step).transform(msg);
        return msg;
      }),
  };
  const names = (record: object) => fc.constantFrom(...Object.keys(record));

  async function check(outer: string[], cache: string, made: string[], atOnce: boolean) {
    const has = (change: string) => made.includes(change);
    const wrong: string[] = [];
    let looks = 0;
    const keep = caches[cache](made.map((change) => changes[change]()));
    const probe = async (msg: MutableMsg) => {
      const [before, who] = [new MutableMsg(msg), `${msg.context.who}`];
      const after = await pipe(keep).transform(msg);
      looks++;
      try {
        assert.deepEqual({
          payload: after.json(),
          value: `${after.value}`.replaceAll('"', ""),
          subject: after.subject,
          headers: Object.fromEntries(after.headers!),
          context: after.context,
          reply: after.reply,
        }, {
          payload: has("payload") ? "shared" : who,
          value: has("payload") ? "shared" : who,
          subject: has("subject") ? "shared" : before.subject,
          headers: {
            ...Object.fromEntries(before.headers!),
            ...has("header") && { Shared: ["yes"] },
          },
          context: { ...before.context, ...has("context") && { rate: 2 } },
          reply: before.reply,
        });
      } catch (error) {
        wrong.push(`${error}`);
      }
      return after;
    };
    const wrapped = outer.reduce((inner, name) => wrappers[name](inner) as Step, probe as Step);
    const pipeline = pipe(...becomes((msg) => msg.json()), wrapped);
    const onError = (error: unknown) => wrong.push(`${error}`);
    await using _ = serve(t.nc, pipeline, { subject: "ask", concurrency: 2, onError });
    async function ask(who: string): Promise<void> {
      const headers = headersOf({ [`Only-${who}`]: who });
      const reply = await t.nc.request("ask", `"${who}"`, { headers, timeout: 30_000 });
      const text = JSON.stringify([reply.string(), [...reply.headers ?? []]]);
      assert.doesNotMatch(text, who === "ann" ? /bob/ : /ann/);
    }
    if (atOnce) await Promise.all([ask("ann"), ask("bob")]);
    else await ask("ann").then(() => ask("bob"));
    assert.deepEqual(wrong, []);
    assert.ok(looks >= 2);
  }
  await fc.assert(
    fc.asyncProperty(
      fc.array(names(wrappers), { maxLength: 4, size: "max" }),
      names(caches),
      fc.array(names(changes), { maxLength: 4, size: "max" }),
      fc.boolean(),
      check,
    ),
    { seed: 29, numRuns: Number(Deno.env.get("RUNS") ?? 400) },
  );
});

Deno.test("a copy that is kept from one part gives another part only its payload", async () => {
  const seen: unknown[] = [];
  const part = pipe(
    s.setHeader("Tenant", (tenant) => `${tenant}`),
    s.provide("tenant", (tenant) => tenant),
    keeping(MutableMsg.fromMsg),
    s.tap((_, { headers, context }) => seen.push([headers!.get("Tenant"), context])),
  );
  await pipe(s.each(() => ["a", "b"], part)).transform(message());
  assert.deepEqual(seen, [["a", { part: 1, tenant: "a" }], ["b", { part: 2, tenant: "b" }]]);
});
