// Whose message a step has returned, and what of it may reach another caller.
import assert from "node:assert/strict";
import * as fc from "fast-check";
import { type Incoming, type Msg, MutableMsg, Pipeline } from "@msgpipe/msgpipe";
import { run, serve } from "@msgpipe/msgpipe/run";
import * as s from "@msgpipe/msgpipe/steps";
import { bytes, headersOf, message, turn } from "../support/basics.ts";
import { setUp } from "../support/nats.ts";

type Step = (msg: MutableMsg) => Msg | Promise<Msg>;
const recordOf = (msg: Pick<Incoming, "headers">) =>
  Object.fromEntries([...msg.headers ?? []].map(([name, values]) => [name, values.join()]));
const from = (user: string) => ({ headers: headersOf({ Login: user }), timeout: 5000 });
const login = (_: unknown, msg: MutableMsg) => msg.headers?.get("Login") ?? "";

/** A step that keeps what `make` gives for the first message, and returns it for every message. */
function keeping(make: (msg: MutableMsg) => unknown): Step {
  let kept: unknown;
  return (msg) => (kept ??= make(msg)) as Msg;
}
const cached = (...steps: Step[]) => keeping((msg) => new Pipeline(...steps).transform(msg));

/** What each of two callers finds at the end of the pipeline. */
async function inTurn(...steps: Step[]): Promise<MutableMsg[]> {
  const pipeline = new Pipeline(...steps);
  const call = (Login: string) => pipeline.transform(message("", { headers: { Login } }));
  return [await call("ann"), await call("bob")];
}

Deno.test("a later transform does not change what a cached result gives", async () => {
  const audit = new Pipeline();
  const results = await inTurn(
    s.setHeader("User", login),
    cached(s.map(() => "rate")),
    s.provide("read", (_, msg) => msg.headers?.get("User")),
    s.removeHeader("User"),
    s.tap((_, msg) => audit.transform(msg)),
  );
  assert.deepEqual(results.map(({ context }) => context.read), ["ann", "bob"]);
});

Deno.test("each of two cached results gives what its own pipeline added", async () => {
  const [, second] = await inTurn(
    cached(s.provide("rate", () => 1), s.setHeader("Rate", 1)),
    cached(s.provide("limit", () => 2), s.setHeader("Limit", 2)),
  );
  assert.deepEqual(second.context, { rate: 1, limit: 2 });
  assert.deepEqual(recordOf(second), { Login: "bob", Rate: "1", Limit: "2" });
});

Deno.test("a header that a cached pipeline only respelled or appended to stays behind", async () => {
  const [, second] = await inTurn(cached(
    s.setHeader("LOGIN", login),
    s.tap((_, msg) => msg.headers!.append("LOGIN", "checked")),
  ));
  assert.deepEqual(recordOf(second), { Login: "bob", LOGIN: "checked" });
});

Deno.test("a caller whose subject looks like an inbox is a caller all the same", async () => {
  await using t = await setUp();
  const pipeline = () =>
    new Pipeline(s.provide("user", login), cached(s.map(() => 1)), s.map((_, m) => m.context.user));
  for (const subject of ["shopping.rate", "_INBOX.rate"]) {
    const nc = await t.open({ inboxPrefix: "shop" });
    await using _ = serve(nc, pipeline(), { subject });
    await nc.flush();
    for (const user of ["ann", "bob"]) {
      assert.equal((await t.nc.request(subject, "", from(user))).json(), user);
    }
  }
});

Deno.test("a message that a step fetched keeps its subject and headers", async () => {
  await using t = await setUp();
  await t.addStream("IN");
  await t.jsm.consumers.add("IN", { durable_name: "c", ack_policy: "explicit" });
  const consumer = await t.js.consumers.get("IN", "c");
  const decode = new Pipeline(s.text(), s.tap((_, msg) => msg.source));
  const uses: ((fetched: Incoming) => unknown)[] = [
    (fetched) => fetched,
    (fetched) => MutableMsg.fromMsg(fetched),
    (fetched) => decode.transform(fetched),
    async (fetched) => decode.transform(await decode.transform(fetched)),
  ];
  for (const use of uses) {
    const fetch = async () => await use((await consumer.next())!) as Msg;
    const view = s.map((_, msg) => [msg.subject, msg.headers?.get("Job"), msg.string()]);
    await using _ = serve(t.nc, new Pipeline(fetch, view), { subject: "next" });
    for (const job of ["1", "2"]) {
      await t.js.publish(`in.${job}`, "work", { headers: headersOf({ Job: job }) });
      assert.deepEqual((await t.nc.request("next", "", from("ann"))).json(), [
        `in.${job}`,
        job,
        "work",
      ]);
    }
  }
});

Deno.test("a message that was prepared once is whole for every caller", async () => {
  const template = await new Pipeline(s.setHeader("B", "2"))
    .transform(message("x", { subject: "fixed", headers: { A: "1" } }));
  for (const result of await inTurn(() => template)) {
    assert.deepEqual([result.subject, recordOf(result)], ["fixed", { A: "1", B: "2" }]);
  }
});

Deno.test("the result of your own loop for one caller gives the next only its payload", async () => {
  const shared: { last?: MutableMsg } = {};
  const build = () => new Pipeline(s.provide("user", login), (msg) => shared.last ?? msg);
  const [one, other] = [build(), build()];
  for (const [second, reply] of [[one, ""], [other, "to.ann"]] as const) {
    delete shared.last;
    const ann = { subject: "a", data: bytes("first"), headers: from("ann").headers, reply };
    shared.last = await one.transform(ann);
    const result = await second.transform(message("", { headers: { Login: "bob" } }));
    assert.deepEqual([result.string(), result.context, recordOf(result)], [
      "first",
      { user: "bob" },
      { Login: "bob" },
    ]);
  }
});

Deno.test("a credential that a cached pipeline sent onward is in nobody's reply", async () => {
  await using t = await setUp();
  const step = cached(s.setHeader("Authorization", "ours"), s.broadcast(s.publish(t.nc, "bank")));
  await using _ = serve(t.nc, s.retry(step), { subject: "rate" });
  for (const user of ["ann", "bob"]) {
    assert.deepEqual(recordOf(await t.nc.request("rate", "", from(user))), {});
  }
});

Deno.test("nothing of one caller shows in another's message or reply", async () => {
  await using t = await setUp();
  t.nc.subscribe("echo", { callback: (_, msg) => void t.nc.respondMessage(msg) });
  const CALLERS = ["caller-1", "caller-2", "caller-3"];
  /** Whose run it is. No step changes that, so it also tells whom something is derived for. */
  const callerOf = (msg: MutableMsg) => `${msg.context.caller}`;
  const derived = (_: unknown, msg: MutableMsg) => `for ${callerOf(msg)}`;

  // What these add is the same for every caller, so they may stand in a cached pipeline.
  const neutral: Record<string, (id: number) => Step> = {
    provide: (id) => s.provide(`shared${id}`, () => "shared"),
    set: (id) => s.setHeader(`Shared-${id % 2}`, "shared"),
    append: () => s.tap((_, msg) => msg.headers?.append("Login", "shared")),
    remove: () => s.removeHeader("User"),
    removeLogin: () => s.removeHeader("Login"),
    copy: () => MutableMsg.fromMsg,
    source: () => (msg) => (msg.source ?? msg) as Msg,
    wait: () => (msg) => turn().then(() => msg),
    request: () => s.request(t.nc, "echo"),
    answer: () => (msg) => t.nc.request("echo", "", { headers: msg.headers, timeout: 5000 }),
    audit: () => s.tap((_, msg) => new Pipeline(s.removeHeader("User")).transform(msg)),
    keepCopy: () => keeping(MutableMsg.fromMsg),
    keepSource: () => keeping((msg) => msg.source ?? MutableMsg.fromMsg(msg)),
  };
  const personal: Record<string, (id: number) => Step> = {
    correlate: () => s.correlate(),
    user: () => s.setHeader("User", derived),
    entry: (id) => s.provide(`own${id % 2}`, derived),
    subject: () => s.setSubject((_, msg) => `of.${callerOf(msg)}`),
    onlyFirst: () =>
      s.when(
        (_, msg) => callerOf(msg) === CALLERS[0],
        new Pipeline(s.provide("admin", derived), s.setHeader("Set-Cookie", derived)),
      ),
  };
  const plainWrappers: Record<string, (inner: Pipeline) => Step> = {
    nested: (inner) => inner,
    transform: (inner) => (msg) => inner.transform(msg),
    retry: (inner) => s.retry(inner),
    timeout: (inner) => s.timeout(inner, 60_000),
    broadcast: (inner) => s.broadcast(inner),
    handler: (inner) => s.recover(s.guard(() => false), (_, msg) => inner.transform(msg)),
  };
  const caches: Record<string, (inner: Pipeline) => Step> = {
    cached: (inner) => keeping((msg) => inner.transform(msg)),
    cachedCopy: (inner) => keeping((msg) => inner.transform(msg).then(MutableMsg.fromMsg)),
    cachedCall: (inner) => keeping((msg) => inner(msg)),
    cachedSource: (inner) => keeping((msg) => inner.transform(msg.source ?? msg)),
    // The caller that came last may be the one that fills it.
    cachedLate(inner) {
      const step = keeping((msg) => inner.transform(msg));
      return async (msg) => {
        if (callerOf(msg) !== CALLERS.at(-1)) await turn().then(turn);
        return step(msg);
      };
    },
  };

  type Plan = string | [wrapper: string, inner: Plan[]];
  const names = (record: object) => fc.constantFrom(...Object.keys(record));
  function plans(depth: number, isShared: boolean): fc.Arbitrary<Plan[]> {
    const kinds: fc.Arbitrary<Plan>[] = [names(neutral)];
    if (!isShared) kinds.push(names(personal));
    if (depth > 0) {
      kinds.push(
        fc.tuple(names(plainWrappers), plans(depth - 1, isShared)),
        fc.tuple(names(caches), plans(depth - 1, true)),
      );
    }
    return fc.array(fc.oneof(...kinds), { maxLength: depth + 3, size: "max" });
  }

  const arrival = (caller: string) => ({
    subject: `mixed.${caller}`,
    data: bytes(""),
    headers: headersOf({ Login: caller, "correlation-id": caller, [`Only-${caller}`]: caller }),
  });
  const ways = ["serve", "run", "loop", "byHand"] as const;

  async function check(plan: Plan[], way: typeof ways[number], atOnce: boolean): Promise<void> {
    const seen: [caller: string, text: string][] = [];
    const look = s.tap((_, msg) => {
      const shown = JSON.stringify([msg.subject, recordOf(msg), msg.context]);
      // A pipeline that is run on `msg.source` has no context, and is looked at on its return.
      if (msg.context.caller) seen.push([callerOf(msg), shown]);
    });
    let id = 0;
    const build = (plan: Plan[]): Step[] =>
      plan.flatMap((part) => [
        typeof part === "string"
          ? (neutral[part] ?? personal[part])(id++)
          : (plainWrappers[part[0]] ?? caches[part[0]])(new Pipeline(...build(part[1]))),
        look,
      ]);
    const pipeline = new Pipeline(s.provide("caller", login) as Step, ...build(plan), look);

    await using _ = way === "serve"
      ? serve(t.nc, pipeline, { subject: "mixed.*", concurrency: 3 })
      : undefined;
    async function call(caller: string): Promise<void> {
      const sent = arrival(caller);
      if (way === "serve") {
        const reply = await t.nc.request(sent.subject, "", { ...sent, timeout: 5000 });
        assert.equal(reply.headers?.get("Nats-Service-Error") ?? "", "");
        seen.push([caller, JSON.stringify(recordOf(reply))]);
      } else if (way === "run") {
        const runner = run([sent], pipeline);
        await runner.done;
        assert.equal(runner.stats.ok, 1);
      } else {await pipeline.transform(
          way === "loop" ? sent : Object.assign(new MutableMsg(), sent),
        );}
    }
    if (atOnce) await Promise.all(CALLERS.map(call));
    else for (const caller of CALLERS) await call(caller);

    assert.deepEqual([...new Set(seen.map(([caller]) => caller))].sort(), CALLERS);
    for (const [caller, text] of seen) {
      assert.doesNotMatch(text.replaceAll(caller, ""), /caller-/, `${caller} saw ${text}`);
    }
  }
  await fc.assert(
    fc.asyncProperty(plans(2, false), fc.constantFrom(...ways), fc.boolean(), check),
    {
      seed: 19,
      numRuns: Number(Deno.env.get("RUNS") ?? 400),
    },
  );
});
