import assert from "node:assert/strict";
import type { JsMsg } from "@nats-io/jetstream";
import * as cockatiel from "cockatiel";
import * as fc from "fast-check";
import { Dropped, type MutableMsg, Pipeline } from "@msgpipe/msgpipe";
import { contract, implement } from "@msgpipe/msgpipe/contract";
import { persist } from "@msgpipe/msgpipe/jetstream";
import { metrics, observe } from "@msgpipe/msgpipe/observe";
import * as s from "@msgpipe/msgpipe/steps";
import { testConnection, testStoredMsg } from "@msgpipe/msgpipe/testing";
import { headersOf, message } from "../../support/basics.ts";
import { once, withStreams } from "../streams.ts";

type Step = (msg: MutableMsg) => MutableMsg | Promise<MutableMsg>;
const keep = (_: unknown, msg: MutableMsg) => msg;
const isFirst = (_: unknown, msg: MutableMsg) => !(msg.source as JsMsg).redelivered;
const list = (name: string) => () => [`${name}1`, `${name}2`];

/** What two deliveries of one message store. `save` stores the value as text. */
async function outputsOf(make: (save: Step) => Step[]): Promise<string> {
  await using t = await withStreams();
  await t.js.publish("in.a", "x", { msgID: "arrived" });
  await using _ = await t.start(new Pipeline(s.text(), ...make(persist(t.nc, "out.a"))));
  await t.settled();
  return (await t.texts("OUT")).join(" ");
}

Deno.test("a branch that only one delivery takes changes no later id", async () => {
  const outputs = await outputsOf((save) => [
    s.when(isFirst, s.recover(s.tap(() => {}), keep)),
    s.each(list("a"), save),
    once,
    s.each(list("b"), save),
  ]);
  assert.equal(outputs, "a1 a2 b1 b2");
});

Deno.test("giving a step a name changes no id", async () => {
  async function idsOf(name: (step: Step) => Step): Promise<string[]> {
    await using nc = testConnection();
    const save = name(persist(nc, "out.a"));
    const steps = [s.when(() => true, save), s.each(list("a"), save), s.recover(save, keep), save];
    await new Pipeline(...steps.map(name)).transform({ ...stored });
    return nc.persisted.map(({ headers }) => headers!.get("Nats-Msg-Id"));
  }
  const stored = testStoredMsg();
  const plain = await idsOf((step) => step);
  assert.equal(plain.length, 5);
  assert.deepEqual(await idsOf((step) => s.named("name", step)), plain);
});

Deno.test("the two branches of when keep their outputs apart", async () => {
  const outputs = await outputsOf((save) => [
    s.when(isFirst, new Pipeline(s.each(list("a"), save), once), s.each(list("b"), save)),
  ]);
  assert.equal(outputs, "a1 a2 b1 b2");
});

Deno.test("one dedupe under two each steps takes no part for a twin, and drops real twins", async () => {
  let runs = 0;
  const outputs = await outputsOf((save) => {
    const book = s.dedupe(new Pipeline(s.tap(() => runs++), save));
    return [
      s.when((_, msg) => !isFirst(_, msg), s.each(list("fee"), book)),
      s.each(list("line"), book),
      s.each(list("refund"), book),
      s.broadcast(...["x", "y"].map((value) => new Pipeline(s.map(() => value), book))),
      once,
    ];
  });
  assert.deepEqual([outputs, runs], ["line1 line2 refund1 refund2 x y fee1 fee2", 8]);
});

Deno.test("a message that is given to one pipeline twice is still a twin", async () => {
  let runs = 0;
  const pipeline = new Pipeline(s.each(list("a"), s.dedupe(s.tap(() => runs++))));
  const msg = message("", { headers: { "Nats-Msg-Id": "1" } });
  for (const _ of [1, 2]) await pipeline.transform(msg);
  assert.equal(runs, 2);
});

Deno.test("the attempts of a policy share their ids", async () => {
  let tries = 0;
  const again = cockatiel.retry(cockatiel.handleAll, { maxAttempts: 3 });
  const outputs = await outputsOf((save) => [
    s.policy(again, new Pipeline(save, s.tap(() => assert.ok(++tries > 2)))),
  ]);
  assert.equal(outputs, "x");
});

Deno.test("a run that a step starts from msg.source keeps its outputs apart", async () => {
  const outputs = await outputsOf((save) => {
    const side = new Pipeline(s.text(), s.map(() => "side"), save);
    return [save, s.tap((_, msg) => side.transform(msg.source!)), s.map(() => "last"), save, once];
  });
  assert.equal(outputs, "x side last");
});

Deno.test("a header that mentions Nats-Msg-Id hides the id of neither an output nor a dead letter", async () => {
  await using t = await withStreams();
  const headers = headersOf({ "Nats-Msg-Id": "1", Note: "see Nats-Msg-Id", "X-Nats-Msg-Id": "2" });
  await t.js.publish("in.a", "x", { headers });
  const pipeline = new Pipeline(persist(t.nc, "out.a"), s.guard(() => false));
  // The consumer is made twice, so that the same output and the same letter are sent twice.
  for (const _ of [1, 2]) {
    const runner = await t.start(pipeline);
    await t.settled();
    await runner.stop();
    await t.jsm.consumers.delete("IN", "c");
  }
  assert.deepEqual([await t.texts("OUT"), await t.texts("DEAD")], [["x"], ["x"]]);
});

/** A pipeline's shape. Each number is a set of bits that says, by delivery, what a step decides. */
interface Shape {
  kind: string;
  bits: number;
  inside: readonly Shape[];
}

const WRAPPERS =
  "sequence when either route each handled broadcast gather recover retry fallback " +
  "timeout dedupe observed named implement";
const leaf = fc.record({
  kind: fc.constantFrom("a", "a", "a", "b", "fail", "drop"),
  bits: fc.nat(15),
  inside: fc.constant([]),
});
const shapeOf = (depth: number): fc.Arbitrary<Shape> =>
  depth === 0 ? leaf : fc.oneof(
    leaf,
    {
      weight: 2,
      arbitrary: fc.record({
        kind: fc.constantFrom(...WRAPPERS.split(" ")),
        bits: fc.nat(15),
        inside: fc.array(shapeOf(depth - 1), { minLength: 2, maxLength: 2 }),
      }),
    },
  );

Deno.test("any nesting of wrappers stores each output that it made exactly once", async () => {
  await using t = await withStreams();
  let seq = 0;
  const check = async (shapes: Shape[]) => {
    const made = new Set<string>();
    let delivery = 0;
    let count = 0;

    function build({ kind, bits, inside }: Shape): Step {
      const id = ++count;
      const decides = () => (bits >> delivery & 1) === 1;
      const [one, other] = inside.map(build);
      const both = one && new Pipeline(one, other);
      const part = (step: Step) =>
        new Pipeline(s.tap((_, { context: c }) => c.trail = `${c.trail ?? ""}/${c.part}`), step);
      switch (kind) {
        case "a":
        case "b":
          return new Pipeline(
            s.map((_, msg) => `${id}${msg.context.trail ?? ""}`),
            persist(t.nc, `out.${kind}`),
            s.tap((name) => made.add(name)),
          );
        case "fail":
        case "drop":
          return s.tap(() => {
            if (decides()) throw kind === "fail" ? new Error("down") : new Dropped();
          });
        case "when":
          return s.when(decides, both);
        case "either":
          return s.when(decides, one, other);
        case "route":
          return new Pipeline(
            s.setSubject(() => decides() ? "test" : "other"),
            s.route({ test: one, other }),
          );
        case "each":
          return s.each(() => decides() ? [1] : [1, 2], part(both), { concurrency: 1 + id % 2 });
        case "handled":
          return s.each(() => [1, 2], part(one), { onError: (_, msg) => part(other)(msg) });
        case "broadcast":
          return s.broadcast(one, other);
        case "gather":
          // The second task waits for the first, so that a failure aborts no write in flight.
          return s.gather({ x: (_, m) => one(m), y: { needs: ["x"], run: (_, m) => other(m) } });
        case "recover":
          return s.recover(one, (_, msg) => other(msg));
        case "retry":
          return s.retry(both, { attempts: 2, backoff: 0 });
        case "fallback":
          return s.policy(cockatiel.fallback(cockatiel.handleAll, () => message("")), both);
        case "timeout":
          return s.timeout(both, 60_000);
        case "dedupe":
          return s.dedupe(both);
        case "named":
          return s.named(`step ${id}`, both);
        case "implement":
          return new Pipeline(
            s.setSubject(() => decides() ? "test" : "other"),
            implement(contract({ test: {}, other: {} }), { test: one, other }),
          );
        case "observed":
          return observe(both, metrics());
        default:
          return both;
      }
    }

    const pipeline = new Pipeline(...shapes.map(build));
    const { info } = testStoredMsg({ seq: ++seq });
    for (; delivery < 4; delivery++) {
      const msg = { ...testStoredMsg({ headers: { "Nats-Msg-Id": "1" } }), info };
      await pipeline.transform(msg).catch((error) => assert.match(`${error}`, /down|Dropped/));
    }
    const stored = (await t.stored("OUT")).map((msg) => msg.string().replaceAll('"', ""));
    await t.jsm.streams.purge("OUT");
    assert.deepEqual(stored.sort(), [...made].sort());
  };
  await fc.assert(fc.asyncProperty(fc.array(shapeOf(3), { minLength: 1, maxLength: 4 }), check), {
    seed: Number(Deno.env.get("SEED") ?? 10),
    numRuns: Number(Deno.env.get("RUNS") ?? 200),
  });
});
