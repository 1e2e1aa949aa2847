import assert from "node:assert/strict";
import * as fc from "fast-check";
import {
  Dropped,
  failedStep,
  type Msg,
  MutableMsg,
  Pipeline,
  Rejected,
  SyncPipeline,
} from "@msgpipe/msgpipe";
import { bytes, failureOf, message, turn } from "../support/basics.ts";

const pass = (m: Msg) => m;
const throws = (error: unknown) =>
  function boom(): Msg {
    throw error;
  };

Deno.test("sync steps, nested ones too, have all run before transform returns", async () => {
  let count = 0;
  const step = (m: Msg) => (count++, m);
  const result = new Pipeline(step, new Pipeline(step, new SyncPipeline(step)), step).transform(
    message(),
  );
  assert.equal(count, 4);
  assert.ok(result instanceof Promise);
  await result;
});

Deno.test("transform rejects with the very value thrown, and failedStep names the innermost step", async () => {
  for (const thrown of [new Error("x"), "text", undefined, Object.freeze({})]) {
    const nested = new Pipeline((m) => Promise.resolve(m), new Pipeline(pass, throws(thrown)));
    assert.equal(await failureOf(nested.transform(message())), thrown);
    assert.equal(failedStep(thrown), typeof thrown === "object" ? "boom" : undefined);
    assert.deepEqual(new SyncPipeline(throws(thrown)).transform(message()), {
      isError: true,
      error: thrown,
    });
  }
});

Deno.test("an error object that is thrown again by another step names that step", () => {
  const shared = new Error("shared");
  new SyncPipeline(throws(shared)).transform(message());
  new SyncPipeline(function other(): Msg {
    throw shared;
  }).transform(message());
  assert.equal(failedStep(shared), "other");
});

Deno.test("a step that returns no message is named", async () => {
  for (const wrong of [undefined, null, 5, {}, Promise.resolve("x")]) {
    const forgetful = () => wrong as never;
    await assert.rejects(
      new Pipeline(forgetful, pass).transform(message()),
      /forgetful must return a message/,
    );
  }
  await assert.rejects(
    new Pipeline(pass, () => undefined as never).transform(message()),
    /step 2 must return/,
  );
});

Deno.test("a promise in a SyncPipeline is named, and its rejection is handled", async () => {
  const late = () => Promise.reject(new Error("late")) as never;
  const result = new SyncPipeline(late).transform(message());
  assert.match(`${result.isError && result.error}`, /late returned a promise in a SyncPipeline/);
  await turn();
});

Deno.test("a step that is no function is refused when the pipeline is built", () => {
  assert.throws(() => new Pipeline(pass, undefined), /step 2 must be a function, not undefined/);
  assert.throws(
    () => new SyncPipeline().pipe("x" as never),
    /step 1 must be a function, not string/,
  );
});

Deno.test("pipe makes a longer pipeline of the same kind, and steps is read-only", () => {
  const short = new SyncPipeline(pass);
  const long = short.pipe(pass);
  assert.ok(long instanceof SyncPipeline && !(long instanceof Pipeline));
  assert.deepEqual([short.steps, long.steps], [[pass], [pass, pass]]);
  assert.throws(() => (short.steps as unknown[]).push(pass), TypeError);
});

Deno.test("an unrelated result gets the context, signal and source, and is not itself edited", async () => {
  const cached = message("cached", { headers: { a: "1" } });
  const input = message("in");
  input.context.user = "u";
  const result = await new Pipeline(() => cached, (m) => (m.headers!.set("a", "2"), m)).transform(
    input,
  );
  assert.deepEqual([result.string(), result.context], ["cached", { user: "u" }]);
  assert.equal(result.signal, input.signal);
  assert.equal(result.source, input.source);
  assert.deepEqual([cached.context, cached.headers!.get("a")], [{}, "1"]);
});

Deno.test("a subclass can extend a pipeline", async () => {
  class Counting extends Pipeline {
    calls = 0;
    override transform(m: Msg) {
      this.calls++;
      return super.transform(m);
    }
  }
  const pipeline = new Counting(pass);
  assert.equal((await pipeline.transform(message("x"))).string(), "x");
  assert.equal(pipeline.calls, 1);
});

Deno.test("Dropped captures no stack, and other errors still do", () => {
  assert.doesNotMatch(new Dropped("x").stack ?? "", /\n/);
  assert.match(new Rejected(400, "x").stack!, /pipeline\.test\.ts/);
});

Deno.test("Pipeline and SyncPipeline agree, wherever the awaits fall", async () => {
  const error = new Error("boom");
  const kinds: ((m: MutableMsg) => Msg)[] = [
    pass,
    MutableMsg.fromMsg,
    (m) => (m.data = bytes(`${m.string()}+`), m),
    (m) => (m.value = [m.string()], m),
    (m) => (m.context.n = Number(m.context.n ?? 0) + 1, m),
    (m) => (m.headers?.append("h", m.subject += "x"), m),
    (m) => message(m.subject),
    (m) => m.data.length > 8 ? throws(error)() : m,
  ];
  const view = (m: MutableMsg) => [m.subject, m.string(), m.value, m.context, [...m.headers ?? []]];
  await fc.assert(
    fc.asyncProperty(fc.array(fc.tuple(fc.constantFrom(...kinds), fc.boolean())), async (picks) => {
      const input = message("a", { headers: { h: "0" } });
      const sync = picks.reduce((p, [step]) => p.pipe(step), new SyncPipeline()).transform(input);
      const mixed = picks.reduce(
        (p, [step, late]) => p.pipe(late ? (m) => Promise.resolve(m).then(step) : step),
        new Pipeline(),
      );
      assert.deepEqual(
        await mixed.transform(input).then(view, (e) => e),
        sync.isError ? sync.error : view(sync.value),
      );
      assert.deepEqual(view(input), ["test", "a", undefined, {}, [["h", ["0"]]]]);
    }),
    { seed: 2, numRuns: 300 },
  );
});
