// What the compiler says, and how hard it works.
import assert from "node:assert/strict";
import { compile as compileFiles, ROOT } from "./compile.ts";

const MAX_INSTANTIATIONS = 120_000;

const IMPORTS = `import { type MutableMsg, Pipeline, SyncPipeline } from "../../mod.ts";
  import * as s from "../../src/steps/mod.ts";
  import { client, contract, implement } from "../../src/contract/mod.ts";
  import { logger, observe } from "../../src/observe/mod.ts";
  import type { Runner, RunnerStats } from "../../src/run/mod.ts";
  declare function schema<T>(): {
    "~standard": { validate(value: unknown): { value: T }; types?: { input: T; output: T } };
  };`;

const compile = (code: string) => compileFiles({ [`${ROOT}tests/types/main.ts`]: IMPORTS + code });

Deno.test("an error is reported on the step that is wrong, and says why", () => {
  const start = "s.json<{ qty: number }>(), s.map((order) => order.qty)";
  const cases: [kind: string, wrong: string, why: RegExp][] = [
    ["Pipeline", "wantsText", /'number' is not assignable to type 'string'/],
    ["Pipeline", "s.map((text: string) => text)", /'number' is not assignable to type 'string'/],
    ["Pipeline", "s.retry(wantsText)", /'number' is not assignable to type 'string'/],
    ["Pipeline", "needsUser", /is not assignable to type '\{ user: string; \}'/],
    ["SyncPipeline", "s.gzip()", /this step is async, so it needs a Pipeline/],
    ["SyncPipeline", "s.tap(async () => {})", /this step is async, so it needs a Pipeline/],
  ];
  const { errors } = compile(`
    const wantsText = s.map((text: string) => text.length);
    const needsUser = (msg: MutableMsg<unknown, { user: string }>) => msg;
    ${cases.map(([kind, wrong]) => `new ${kind}(${start}, ${wrong}, s.maxBytes(1));`).join("\n")}`);
  assert.deepEqual(errors.map(({ at }) => at), cases.map(([, wrong]) => wrong));
  errors.forEach(({ text }, index) => {
    assert.match(text, cases[index][2]);
    assert.doesNotMatch(text, /No overload/);
  });
});

Deno.test("a function of the value that is given as a step gets an error that points to map", () => {
  const wrong = ["(n: number) => n * 2", "(_) => ({ total: 1 })", "async (n: number) => n"];
  const { errors } = compile(
    wrong.flatMap((fn) => [
      `new Pipeline(s.json<number>(), ${fn});`,
      `new Pipeline(s.json<number>()).pipe(${fn});`,
      `new SyncPipeline(s.json<number>(), ${fn});`,
    ]).join("\n"),
  );
  assert.equal(errors.length, 9);
  for (const { text } of errors) assert.match(text, /use map\(fn\)/);
});

Deno.test("a factory without its () gets an error that says to call it", () => {
  const steps = ["s.json", "s.text", "s.gunzip"].flatMap((factory) => [
    `new Pipeline(${factory}, s.maxBytes(1));`,
    `new Pipeline(s.maxBytes(1)).pipe(${factory});`,
    `new SyncPipeline(s.maxBytes(1), ${factory});`,
    `observe(${factory}, logger());`,
  ]);
  const others = ["s.retry(s.json);", "s.route({ a: s.text });", "observe(s.json(), logger);"];
  const { errors } = compile([...steps, ...others].join("\n"));
  assert.equal(errors.length, steps.length + others.length);
  for (const { text } of errors.slice(0, steps.length)) assert.match(text, /as in json\(\)/);
  for (const { text } of errors.slice(steps.length)) assert.match(text, /Did you mean to call/);
});

Deno.test("an observed step keeps the types of its value and its context", () => {
  const { errors } = compile(`
    const parse = s.json<{ qty: number }>();
    new Pipeline(parse, observe(s.tap((order) => order.qty), logger()), s.map((order) => order.qty));
    observe(s.maxBytes(1), logger()) satisfies Pipeline;
    observe(s.map(async (n: number) => [n]), logger()) satisfies Pipeline<number, number[]>;
    observe(s.provide("user", () => "ada")).pipe(s.tap((_, msg) => msg.context.user.trim()));
    new Pipeline(s.text(), observe(s.tap((n: number) => n)));`);
  assert.deepEqual(errors.map(({ at }) => at), ["observe(s.tap((n: number) => n))"]);
});

Deno.test("a misspelt field of stats is an error where they are typed as RunnerStats", () => {
  const { errors } = compile(`
    declare const runner: Runner;
    const stats: RunnerStats = runner.stats;
    stats.inflight;`);
  assert.match(errors.map(({ text }) => text).join(), /^Property 'inflight'.*mean 'inFlight'/);
});

const fifty = (line: (n: number) => string) =>
  Array.from({ length: 50 }, (_, n) => line(n)).join("\n");
const handler = (n: number) =>
  `s.guard((_, msg) => msg.context.user.admin),
   s.retry(s.map(async (order, { context }) => ({ out${n}: order.in${n} + context.params.id${n} })))`;
const signIn = `s.provide("user", () => ({ admin: true }))`;

const services = {
  route: `new Pipeline(${signIn}, s.route({${
    fifty((n) => `"r${n}.:id${n}": new Pipeline(s.json<{ in${n}: string }>(), ${handler(n)}),`)
  }}));`,
  contract: `
    const shop = contract({${
    fifty((n) =>
      `"r${n}.:id${n}": { input: schema<{ in${n}: string }>(), output: schema<{ out${n}: string }>() },`
    )
  }});
    new Pipeline(${signIn}, implement(shop, {${
    fifty((n) => `"r${n}.:id${n}": new Pipeline(${handler(n)}),`)
  }}));
    const api = client(null!, shop);
    ${
    fifty((n) =>
      `(await api.call("r${n}.:id${n}", { in${n}: "" }, { params: { id${n}: 1 } })).out${n};`
    )
  }`,
};

for (const kind of ["route", "contract"] as const) {
  Deno.test(`a service of 50 routes, written with ${kind}, is within the compiler's budget`, () => {
    const { errors, instantiations } = compile(services[kind]);
    assert.deepEqual(errors, []);
    console.log(`${instantiations} instantiations`);
    assert.ok(instantiations <= MAX_INSTANTIATIONS, `${instantiations} instantiations`);
  });
}
