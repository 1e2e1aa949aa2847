// What the compiler says, and how hard it works. This is the TypeScript that builds the npm package.
import assert from "node:assert/strict";
import { fileURLToPath } from "node:url";
import ts from "typescript";
import { output } from "../../scripts/commands.ts";

const ROOT = fileURLToPath(new URL("../..", import.meta.url));
const MAIN = `${ROOT}tests/types/main.ts`;
const MAX_INSTANTIATIONS = 120_000;

const { npmPackages } = JSON.parse(
  await output(Deno.execPath(), ["info", "--json", "--config", "tests/deno.json", "mod.ts"], {
    cwd: ROOT,
  }),
) as { npmPackages: Record<string, { name: string; localPath: string }> };
const natsCore = npmPackages["@nats-io/nats-core@3.4.0"].localPath;

const IMPORTS = `import { type MutableMsg, Pipeline, SyncPipeline } from "../../mod.ts";
  import * as s from "../../src/steps/mod.ts";
  import { client, contract, implement } from "../../src/contract/mod.ts";
  declare function schema<T>(): {
    "~standard": { validate(value: unknown): { value: T }; types?: { input: T; output: T } };
  };`;

const parsed = new Map<string, ts.SourceFile | undefined>();

/** Checks one program. Each error comes with the text that it underlines. */
function compile(code: string) {
  const options: ts.CompilerOptions = {
    strict: true,
    noEmit: true,
    target: ts.ScriptTarget.ESNext,
    module: ts.ModuleKind.Preserve,
    allowImportingTsExtensions: true,
    types: [],
    paths: { "@nats-io/nats-core": [`${natsCore}/lib/mod.d.ts`] },
  };
  const host = ts.createCompilerHost(options);
  const read = host.getSourceFile;
  const main = ts.createSourceFile(MAIN, IMPORTS + code, ts.ScriptTarget.ESNext);
  host.getSourceFile = (name, ...rest) => {
    if (name === MAIN) return main;
    if (!parsed.has(name)) parsed.set(name, read(name, ...rest));
    return parsed.get(name);
  };
  const program = ts.createProgram([MAIN], options, host);
  const errors = program.getSemanticDiagnostics(main).map(({ start, length, messageText }) => ({
    at: main.text.slice(start, start! + length!),
    text: ts.flattenDiagnosticMessageText(messageText, "\n"),
  }));
  return { errors, instantiations: program.getInstantiationCount() };
}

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
