import assert from "node:assert/strict";
import { failedStep, Pipeline, SyncPipeline } from "@msgpipe/msgpipe";
import { logger, metrics, observe, toMermaid, traces } from "@msgpipe/msgpipe/observe";
import { run } from "@msgpipe/msgpipe/run";
import * as s from "@msgpipe/msgpipe/steps";
import { withStreams } from "../jetstream/streams.ts";
import { failureOf, message } from "../support/basics.ts";

const DOWN = new Error("down");
function lookUp(): Promise<never> {
  return Promise.reject(DOWN);
}
const routes = s.route({
  "in.:id": s.each(() => [1], s.map(lookUp)),
  other: s.tap(() => lookUp()),
});

/** The lines that running these subjects puts on the console. */
async function consoleOf(pipeline: Pipeline, ...subjects: string[]): Promise<string[]> {
  const { log, error } = console;
  const lines: string[] = [];
  console.log = console.error = (_, line) => void lines.push(line);
  try {
    await run(subjects.map((subject) => ({ subject, data: "" })), pipeline).done;
  } finally {
    Object.assign(console, { log, error });
  }
  return lines;
}

Deno.test("named is the failed step for all inside it, except what has a name of its own", async () => {
  const carrier = s.named("carrier", s.retry(s.tap(lookUp), { backoff: 0 }));
  const [m, last] = [metrics(), traces()];
  const plain = new Pipeline(s.named("shipping", new Pipeline(s.maxBytes(1), carrier)));
  for (const pipeline of [plain, observe(plain, m, last)]) {
    assert.equal(failedStep(await failureOf(pipeline.transform(message("")))), "carrier");
    assert.equal(failedStep(await failureOf(pipeline.transform(message("ab")))), "shipping");
  }
  assert.equal(m.snapshot().steps.find(({ name }) => name === "carrier")?.counts.failed, 1);
  assert.equal(last.recent[0].failedStep, "carrier");
  assert.match(toMermaid(plain), /shipping[^]*carrier/);
  assert.equal(new SyncPipeline(s.named("a", s.text())).transform(message("x")).isError, false);
  assert.throws(() => s.named("a\nb", s.text()), /named: name must be/);
});

Deno.test("a runner's log names the route and the callback of each message", async () => {
  assert.deepEqual(await consoleOf(new Pipeline(routes), "in.7", "other"), [
    `msgpipe: map (lookUp) in route "in.:id" failed on "in.7":`,
    `msgpipe: tap in route "other" failed on "other":`,
  ]);
});

Deno.test("a failure is on the console once, with its stack", async () => {
  const lines = await consoleOf(observe(new Pipeline(routes), logger()), "in.7");
  const { step, route, callback, stack } = JSON.parse(lines[0]);
  assert.deepEqual([lines.length, step, route, callback], [1, "map", "in.:id", "lookUp"]);
  assert.match(stack, /down\n +at /);
  const elsewhere = observe(new Pipeline(routes), logger({ write() {} }));
  assert.equal((await consoleOf(elsewhere, "in.7")).length, 1);
});

Deno.test("stepInfo adds a series for each step, and changes no other", () => {
  const [plain, described] = [metrics(), metrics({ stepInfo: true })];
  observe(new Pipeline(routes), plain, described);
  const lines = described.prometheus().split("\n");
  assert.equal(lines.filter((line) => !line.includes("step_info")).join("\n"), plain.prometheus());
  const labels = `pipeline="default",step="map",path="1.1.1",route="in.:id",detail="lookUp"`;
  assert.ok(lines.includes(`msgpipe_step_info{${labels}} 1`));
});

Deno.test("a dead letter names the step, the route and the callback", async () => {
  await using t = await withStreams();
  await t.send("x");
  await using _ = await t.start(new Pipeline(s.named("orders", routes)), { attempts: 2 });
  await t.settled();
  const [{ header }] = await t.stored("DEAD");
  const fields = ["Step", "Route", "Callback"].map((name) => header.get(`Msgpipe-${name}`));
  assert.deepEqual(fields, ["orders", "in.:id", "lookUp"]);
});
