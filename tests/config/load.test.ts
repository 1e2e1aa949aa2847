import assert from "node:assert/strict";
import { failedStep, type MutableMsg, Pipeline } from "@msgpipe/msgpipe";
import { loadPipeline } from "@msgpipe/msgpipe/config";
import { map, tap } from "@msgpipe/msgpipe/steps";
import { utf16 } from "../support/files.ts";
import { bytes, failureOf, message, never } from "../support/basics.ts";
import { made, mistakesOf, refuses, through } from "./support.ts";

Deno.test("YAML, JSON, their bytes and an object give the same pipeline", async () => {
  const object = { version: 1, steps: ["json", { set: { city: "Zürich" } }] };
  const yaml = "steps:\n  - json\n  - set:\n      city: Zürich\n";
  const json = JSON.stringify(object, null, "\t");
  for (
    const source of [
      ...[object, yaml, json, `\ufeff${json}`, bytes(`\ufeff${yaml}`), yaml.replaceAll("\n", "\r")],
      ...[utf16(yaml.replaceAll("\n", "\r\n")), utf16(json, false)],
    ]
  ) {
    const pipeline = await loadPipeline(source);
    assert.ok(pipeline instanceof Pipeline);
    assert.equal((await pipeline.transform(message("{}"))).string(), `{"city":"Zürich"}`);
  }
});

Deno.test("words and dates stay text, whichever YAML version a file declares", async () => {
  const pipeline = await loadPipeline(
    "%YAML 1.1\n---\nsteps: [json, set: { a: no, b: 1:30, c: 2024-01-01 }]",
  );
  const { value } = await pipeline.transform(message("{}"));
  assert.deepEqual(value, { a: "no", b: "1:30", c: "2024-01-01" });
});

Deno.test("a variable fills text, keeps its type when alone, and can be escaped", async () => {
  const steps = 'set: { a: "${N}-${S}", b: "${N}", c: "$${N}", "${S}": "${O}", d: "${{price}}" }';
  assert.deepEqual(await made(steps, { price: 2 }, { vars: { N: 5, S: "x", O: { deep: [1] } } }), {
    price: 2,
    a: "5-x",
    b: 5,
    c: "${N}",
    x: { deep: [1] },
    d: "$2",
  });
});

Deno.test("a number may come from a variable as text, if it is plainly one", async () => {
  const steps = 'maxBytes: "${MAX}"';
  assert.equal(await made(steps, 123, { vars: { MAX: "3" } }), 123);
  assert.equal((await failureOf(made(steps, 1234, { vars: { MAX: "3" } }))).code, 413);
  for (const MAX of ["", "1,000", "010", "1e3"]) {
    await refuses(`steps: [${steps}]`, /must be a whole number/, { vars: { MAX } });
  }
});

Deno.test("a variable's text is never read as YAML, a template or another variable", async () => {
  const X = '"}, gzip, {"a": "{{secret}} ${Y}';
  const value = await made('set: { a: "<${X}>" }', { secret: 1 }, { vars: { X, Y: "y" } });
  assert.deepEqual(value, { secret: 1, a: `<${X}>` });
});

Deno.test("variables come from the caller's map alone", async () => {
  for (const name of ["PATH", "constructor", "__proto__"]) {
    await refuses(`steps: [setSubject: "\${${name}}"]`, /unknown variable .*pass it in "vars"/);
  }
  await refuses('steps: [setSubject: "${A:-b}"]', /is no \${NAME}/);
  await refuses('steps: [setSubject: "a.${A}"]', /must be text here/, { vars: { A: {} } });
});

Deno.test("two keys that variables make the same are a mistake", async () => {
  const source = 'steps: [route: { "${A}": json, "${B}": text }]';
  await refuses(source, /is "\${A}" again/, { vars: { A: "x", B: "x" } });
});

Deno.test("a key must come from a variable, and no mistake shows it", async () => {
  const found = await mistakesOf('steps: [encrypt: "${KEY}", encrypt: hunter2]', {
    vars: { KEY: "hunter2" },
  });
  assert.equal(found.length, 2);
  assert.doesNotMatch(found.join(), /hunter2/);
});

Deno.test("a named pipeline runs wherever it is used, and may use another", async () => {
  const pipeline = await loadPipeline(`
    steps: [json, use: twice, use: once]
    pipelines:
      twice: [use: once, use: once]
      once: { set: { trail: "{{trail}}+" } }`);
  assert.deepEqual((await pipeline.transform(message(`{"trail":""}`))).value, { trail: "+++" });
});

Deno.test("the uses of a named pipeline share its state", async () => {
  const pipeline = await loadPipeline(`
    pipelines: { once: { dedupe: { key: "{{$value}}", steps: correlate } } }
    steps: [json, route: { a: { use: once }, b: { use: once } }]`);
  await pipeline.transform(message("1", { subject: "a" }));
  const twin = await failureOf(pipeline.transform(message("1", { subject: "b" })));
  assert.equal(twin.name, "Dropped");
});

Deno.test("named pipelines that use each other in a cycle are refused, used or not", async () => {
  for (const steps of ["[use: a]", "[]"]) {
    await refuses(`steps: ${steps}\npipelines: { a: { use: b }, b: { use: a } }`, /a -> b -> a/);
  }
});

Deno.test("an own step gets its options, may be made late, and outranks a built-in", async () => {
  const given: unknown[] = [];
  const gzip = (options: unknown) => (given.push(options), Promise.resolve(map(() => "own")));
  const options = { steps: { gzip }, vars: { N: 2 } };
  assert.equal(await made('gzip, gzip: { n: ["${N}"] }', 1, options), "own");
  assert.deepEqual(given, [undefined, { n: [2] }]);
});

Deno.test("what an own step's factory throws or wrongly returns is a mistake", async () => {
  const steps = {
    picky() {
      throw new TypeError("needs a table");
    },
    bare: () => 5 as never,
  };
  const [picky, bare] = await mistakesOf("steps:\n  - picky\n  - bare", { steps });
  assert.equal(picky, "line 2, steps[0]: needs a table");
  assert.match(bare, /^line 3, .*register it as \(\) => bare/);
});

Deno.test("an own step that has no name fails under the one it was given", async () => {
  const steps = { audit: () => (_: MutableMsg) => Promise.reject(new Error("down")) };
  assert.equal(failedStep(await failureOf(through("audit", 1, { steps }))), "audit");
});

Deno.test("when runs one branch or the other, or passes the message on", async () => {
  const when = "when: { if: { field: a, equals: 1 }, then: { setSubject: yes }";
  const subject = async (rest: string, a: number) => (await through(when + rest, { a })).subject;
  assert.equal(await subject(" }", 1), "yes");
  assert.equal(await subject(" }", 2), "in.eu");
  assert.equal(await subject(", otherwise: { setSubject: no } }", 2), "no");
});

Deno.test("options that would pass for a promise are a mistake, and do not hang", async () => {
  const options = { steps: { own: () => map(() => 1) }, vars: { F() {} } };
  await refuses('steps: [own: { then: "${F}" }]', /would pass for a promise/, options);
});

Deno.test("wrappers nest, and take their options", async () => {
  let calls = 0;
  const steps = { stall: () => tap(() => (calls++, never())) };
  const { headers } = await through(
    `recover: {
      steps: { retry: { attempts: 2, backoff: 0, steps: { timeout: { ms: 1, steps: stall } } } },
      onError: { setHeader: { name: Why, value: "{{$context.error}}" } } }`,
    1,
    { steps },
  );
  assert.equal(calls, 2);
  assert.match(headers!.get("Why"), /1 ms/);
});

Deno.test("wrong options for loadPipeline itself are refused", async () => {
  await assert.rejects(loadPipeline("steps: []", { env: {} } as never), /not "env"/);
  await assert.rejects(loadPipeline("steps: []", { vars: new Map() as never }), /a plain object/);
});
