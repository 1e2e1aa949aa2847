import assert from "node:assert/strict";
import {
  Dropped,
  failedStep,
  type MutableMsg,
  Pipeline,
  Rejected,
  SyncPipeline,
} from "@msgpipe/msgpipe";
import { persist } from "@msgpipe/msgpipe/jetstream";
import { type EndEvent, metrics, observe, outline, traces } from "@msgpipe/msgpipe/observe";
import { run } from "@msgpipe/msgpipe/run";
import * as s from "@msgpipe/msgpipe/steps";
import { testMsg, testStoredMsg } from "@msgpipe/msgpipe/testing";
import { withStreams } from "../jetstream/streams.ts";
import { failureOf, gate, message, turn, until } from "../support/basics.ts";
import { setUp } from "../support/nats.ts";
import { shapes } from "./awkward.ts";
import { captureErrors } from "./console.ts";

function recorder() {
  const log: string[] = [];
  const ends: EndEvent[] = [];
  const observer = {
    start: ({ path, name }: { path: string; name: string }) => log.push(`${path}>${name}`),
    end: (event: EndEvent) => (ends.push(event), log.push(`${event.path}<${event.outcome}`)),
  };
  return { log, ends, observer };
}

Deno.test("the start and end of the message and of each nested step are reported in order", async () => {
  const { log, observer } = recorder();
  let tries = 0;
  const flaky = s.tap(() => tries++ || Promise.reject(new Error("once")));
  const pipeline = new Pipeline(s.json(), s.retry(new Pipeline(flaky), { backoff: 0 }), (m) => m);
  await observe(pipeline, observer).transform(message("1"));
  assert.equal(
    log.join(" "),
    ">Pipeline 1>json 1<ok 2>retry 2.1>Pipeline 2.1.1>tap 2.1.1<failed 2.1<failed " +
      "2.1>Pipeline 2.1.1>tap 2.1.1<ok 2.1<ok 2<ok 3>step 3 3<ok <ok",
  );
  log.length = 0;
  await pipeline.transform(message("1"));
  assert.deepEqual(log, [], "the plain pipeline is left as it was");
});

Deno.test("each outcome is told apart, and the very error and its step are kept", async () => {
  const errors = { dropped: new Dropped(), rejected: new Rejected(400, "no"), failed: new Error() };
  for (const [outcome, error] of Object.entries(errors)) {
    const { ends, observer } = recorder();
    const pipeline = new Pipeline(s.when(() => true, s.tap(() => Promise.reject(error))));
    assert.equal(
      await failureOf(observe(pipeline, observer, metrics()).transform(message())),
      error,
    );
    assert.equal(failedStep(error), "tap");
    assert.deepEqual(ends.map((end) => [end.outcome, end.error]), Array(3).fill([outcome, error]));
  }
});

Deno.test("a duration spans the step's own work", async () => {
  const { ends, observer } = recorder();
  let inside = 0;
  const slow = s.tap(async () => {
    const start = performance.now();
    await turn();
    inside = performance.now() - start;
  });
  const start = performance.now();
  await observe(new Pipeline(slow), observer).transform(message());
  const times = [inside, ...ends.map((end) => end.durationMs), performance.now() - start];
  assert.deepEqual(times, times.toSorted((a, b) => a - b));
});

Deno.test("a sync pipeline stays sync, and so does a Pipeline called as a step", () => {
  const observers = [recorder().observer, metrics(), traces()];
  const sync = observe(new SyncPipeline(s.json<number>(), s.map((n) => n + 1)), ...observers);
  const result = sync.transform(message("1"));
  assert.equal(!result.isError && result.value.value satisfies number, 2);
  assert.ok(sync.transform(message("{")).isError);
  assert.ok(sync instanceof SyncPipeline);
  const called = observe(new Pipeline(s.json()), ...observers)(message("5"));
  assert.equal((called as MutableMsg).value, 5);
});

Deno.test("a step that returns a promise in a SyncPipeline, or no message, is the one that failed", () => {
  for (
    const [returned, text] of [[Promise.resolve(), /returned a promise/], [
      7,
      /must return/,
    ]] as const
  ) {
    const { log, observer } = recorder();
    const wrong = () => returned as never;
    const result = observe(new SyncPipeline(wrong), observer).transform(message());
    assert.ok(result.isError);
    assert.match(result.error.message, text);
    assert.deepEqual([failedStep(result.error), log[2]], ["wrong", "1<failed"]);
  }
});

Deno.test("an observer that throws or rejects changes no outcome, and silences no other", async () => {
  using errors = captureErrors();
  const { log, observer } = recorder();
  const broken = {
    start() {
      throw new Error("start");
    },
    end: () => Promise.reject(new Error("end")),
  };
  const pipeline = observe(new Pipeline(s.json()), broken, observer);
  assert.equal((await pipeline.transform(message("1"))).value, 1);
  assert.equal((await failureOf(pipeline.transform(message("{")))).code, 400);
  await turn();
  assert.deepEqual([log.length, errors.seen.length], [8, 8]);
});

Deno.test("steps that run side by side each have the right parent", async () => {
  const { ends, observer } = recorder();
  const { open, opened } = gate();
  const part = new Pipeline(s.tap(() => opened), s.tap(() => {}));
  const pipeline = observe(
    new Pipeline(s.json<number[]>(), s.each(s.items(), part, { concurrency: 2 })),
    observer,
  );
  const msg = message("[1,2]");
  const both = Promise.all([pipeline.transform(msg), pipeline.transform(msg)]);
  await turn();
  open();
  await both;
  const last = ends.filter(({ path }) => path === "2.1.2");
  assert.deepEqual(last.map(({ parent }) => parent!.msg.value), last.map(({ msg }) => msg.value));
  assert.equal(new Set(last.map(({ parent }) => parent)).size, 4);
  assert.equal(new Set(last.map(({ parent }) => parent!.parent!.parent)).size, 2);
});

Deno.test("an observed pipeline has the same outline and steps, and pipe keeps observing", async () => {
  const { log, observer } = recorder();
  const observed = observe(shapes, observer);
  assert.deepEqual(outline(observed), outline(shapes));
  assert.deepEqual(observed.steps, shapes.steps);
  await observe(new Pipeline(s.json()), observer).pipe(s.map(() => 2)).transform(message("1"));
  assert.equal(log.join(" "), ">Pipeline 1>json 1<ok 2>map 2<ok <ok");
});

Deno.test("an observed pipeline inside another reports to the observers of both", async () => {
  const [inner, outer] = [recorder(), recorder()];
  const nested = observe(new Pipeline(s.retry(s.json())), inner.observer);
  await observe(new Pipeline(nested), outer.observer).transform(message("1"));
  assert.equal(inner.log.join(" "), ">Pipeline 1>retry 1.1>json 1.1<ok 1<ok <ok");
  assert.deepEqual(outer.ends.map((end) => end.parent?.path), ["1.1", "1", "", undefined]);
});

Deno.test("gather's needs, dedupe's memory and the caller's message are as without observers", async () => {
  const plain = new Pipeline(s.dedupe(s.gather({
    a: () => 1,
    b: { needs: ["a"], run: (_value, _msg, { a }: { a: number }) => a + 1 },
  })));
  const msg = message("as sent", { headers: { "Nats-Msg-Id": "1" } });
  assert.deepEqual((await observe(plain, traces(), metrics())(msg)).value, { a: 1, b: 2 });
  assert.equal(msg.string(), "as sent");
  await assert.rejects(plain.transform(msg), Dropped);
});

Deno.test("a runner still sees the batch inside an observed pipeline", () => {
  const observed = observe(new Pipeline(s.batch(() => {}, { size: 5 })), metrics());
  assert.throws(() => run([], observed), /concurrency must be 5 or more/);
});

Deno.test("persist derives the same ids with observers as without", async () => {
  await using nats = await setUp();
  await nats.addStream("OUT");
  const plain = new Pipeline(s.json<number[]>(), s.each(s.items(), persist(nats.nc, "out.part")));
  const stored = testStoredMsg({ data: "[1,2]" });
  await plain.transform(stored);
  await observe(plain, traces(), metrics()).transform({ ...stored });
  assert.equal((await nats.stored("OUT")).length, 2);
});

Deno.test("a single step is observed as a pipeline of that step", async () => {
  const [bare, wrapped] = [recorder(), recorder()];
  const double = s.map((n: number) => n * 2);
  const { value } = await new Pipeline(s.json<number>(), observe(double, bare.observer))
    .transform(message("2"));
  await new Pipeline(s.json<number>(), observe(new Pipeline(double), wrapped.observer))
    .transform(message("2"));
  assert.equal(value satisfies number, 4);
  assert.deepEqual(bare.log, [">Pipeline", "1>map", "1<ok", "<ok"]);
  assert.deepEqual(bare.log, wrapped.log);
  const error = await failureOf(observe(s.json(), bare.observer).transform(message("{")));
  assert.equal(failedStep(error), "json");
});

Deno.test("a runner's single step stores under the same ids when it is observed", async () => {
  await using t = await withStreams();
  await t.send("a");
  const save = persist(t.nc, "out.a");
  for (const step of [save, observe(save, metrics())]) {
    await using runner = await t.start(step);
    await until(() => runner.stats.ok === 1);
    await runner.stop();
    await t.jsm.consumers.delete("IN", "c");
  }
  assert.deepEqual(await t.texts("OUT"), ["a"]);
});

Deno.test("observe refuses what is no step or no observer", () => {
  assert.throws(() => observe({} as never), /pipeline must be a pipeline or a step/);
  for (const wrong of [metrics, {}, null, { end: 1 }]) {
    assert.throws(
      () => observe(new Pipeline(), wrong as never),
      /observer 1 must be an object with/,
    );
  }
  assert.equal(observe(new SyncPipeline()).transform(testMsg()).isError, false);
});
