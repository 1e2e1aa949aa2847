import assert from "node:assert/strict";
import { loadPipeline } from "@msgpipe/msgpipe/config";
import { map } from "@msgpipe/msgpipe/steps";
import { failureOf, message } from "../../support/basics.ts";
import { made, rejection, through } from "../support.ts";

Deno.test("pick keeps the named fields, and skips those that are missing", async () => {
  const value = { a: { b: 1, c: 2 }, "No. 1": null, $x: 3, d: 4 };
  assert.deepEqual(await made("pick: [a.b, No\\. 1, \\$x, gone.too]", value), {
    a: { b: 1 },
    "No. 1": null,
    $x: 3,
  });
});

Deno.test("pick leaves a list a list, with each item in its place", async () => {
  const value = { list: [{ a: 1, b: 2 }, 5, { a: 3, b: 4 }] };
  assert.deepEqual(await made("pick: [list.2.b, list.0.a]", value), {
    list: [{ a: 1 }, null, { b: 4 }],
  });
  assert.deepEqual(await made("pick: [list, list.0.a]", value), value);
});

Deno.test("rename moves and swaps fields, and overwrites none", async () => {
  const value = { a: 1, b: 2, c: 3 };
  assert.deepEqual(await made("rename: { a: b, b: a, c: d.e, x: y }", value), {
    a: 2,
    b: 1,
    d: { e: 3 },
  });
  assert.equal(
    await rejection("rename: { a: b }", value),
    "400 a cannot become b, which is there already",
  );
});

Deno.test("set reads the value as it came, and a lone field keeps its type", async () => {
  const steps = `set: { n: 9, old: "{{n}}", a.b: ["{{$subject}}/{{$headers.tenant}}"], l.0: x }`;
  assert.deepEqual(await made(steps, { n: 1, l: [1, 2] }), {
    n: 9,
    l: ["x", 2],
    old: 1,
    a: { b: ["in.eu/acme"] },
  });
});

Deno.test("a field that is missing or in the way refuses the message", async () => {
  assert.equal(await rejection(`set: { a: "{{b}}" }`, {}), "400 b is missing");
  assert.equal(
    await rejection("set: { a.b: 1 }", { a: 5 }),
    "400 a.b cannot be set, because a is 5",
  );
  assert.equal(await rejection("pick: a", 5), "400 the value must be an object, not 5");
});

Deno.test("a field step with nothing decoded before it reports a mistake in the pipeline", async () => {
  const pipeline = await loadPipeline("steps: [pick: a]");
  await assert.rejects(pipeline.transform(message("{}")), {
    name: "TypeError",
    message: /put json/,
  });
});

Deno.test("field steps never write into the value that they were given", async () => {
  const given = { a: { n: "1", m: 2 }, l: [1] };
  const steps = "give, convert: { a.n: integer }, rename: { a.m: m }, set: { l.0: 5 }";
  const value = await made(steps, 0, { steps: { give: () => map(() => given) } });
  assert.deepEqual(value, { a: { n: 1 }, l: [5], m: 2 });
  assert.deepEqual(given, { a: { n: "1", m: 2 }, l: [1] });
});

Deno.test("a path writes to no prototype", async () => {
  const cases = [
    ["set: { __proto__.x: 1 }", `{"a":1,"__proto__":{"x":1}}`],
    ["set: { constructor.prototype.x: 1 }", `{"a":1,"constructor":{"prototype":{"x":1}}}`],
    ["set: { a: { __proto__: { x: 1 } } }", `{"a":{"__proto__":{"x":1}}}`],
    ["rename: { a: __proto__.x }, pick: __proto__.x", `{"__proto__":{"x":1}}`],
  ];
  for (const [steps, expected] of cases) {
    const msg = await through(steps, { a: 1 });
    assert.equal(msg.string(), expected);
    assert.equal("x" in (msg.value as object), false);
  }
});

Deno.test("a path and a schema read from no prototype", async () => {
  assert.deepEqual(await made("pick: [__proto__, constructor.name, toString]", {}), {});
  for (const path of ["constructor.name", "$context.__proto__", "$value.__proto__"]) {
    assert.equal(await rejection(`set: { a: "{{${path}}}" }`, {}), `400 ${path} is missing`);
  }
  assert.match(await rejection("validate: { required: [constructor] }", {}), /"constructor"/);
  assert.match(
    await rejection("switch: { field: a, cases: { x: json } }", { a: "toString" }),
    /^404/,
  );
});

/** Each condition, the values of `a` for which it holds, and those for which it does not. */
const CONDITIONS: [string, unknown[], unknown[]][] = [
  ["equals: 5", [5, "5"], ["05", 6, [5], undefined]],
  ["equals: 007", ["007"], [7, "7"]],
  ["equals: +49", ["+49"], [49]],
  ["equals: 1.50", [1.5, "1.50"], [15]],
  ["equals: null", [null], ["null", "", undefined]],
  ["equals: Z\u00fcrich", ["Z\u00fcrich", "Zu\u0308rich"], ["zürich"]],
  ["equals: Zu\u0308rich", ["Z\u00fcrich"], ["Zurich"]],
  ["in: [x, true]", ["x", true, "true"], ["y", false]],
  ["startsWith: 0", ["007", 0], ["70", null, undefined]],
  ["exists: true", [0, false, "x"], ["", null, undefined]],
  ["exists: false", ["", null, undefined], [0]],
  ["greaterThan: 1, atMost: 3", [2, 3], [1, 4, null, undefined]],
  ["atLeast: 1, lessThan: 3", [1, 2], [0, 3]],
  ["exists: true, not: { field: a, equals: 1 }", [2], [1, null]],
  ["exists: true, any: [{ field: a, equals: 1 }, { field: a, equals: 2 }]", [1, 2], [3]],
  ["exists: true, all: [{ field: a, atLeast: 1 }, { field: a, atMost: 1 }]", [1], [0, 2]],
];

for (const [test, yes, no] of CONDITIONS) {
  Deno.test(`a filter with "${test}" passes what fits and drops the rest`, async () => {
    const steps = `filter: { field: a, ${test} }`;
    for (const a of yes) await through(steps, { a });
    for (const a of no) assert.equal((await failureOf(through(steps, { a }))).name, "Dropped");
  });
}

Deno.test("text is not compared as a number", async () => {
  assert.equal(
    await rejection("filter: { field: a, atLeast: 9 }", { a: "10" }),
    `400 a must be a number to be compared, not "10"`,
  );
});

Deno.test("switch runs the case that the field equals, or otherwise, or refuses", async () => {
  const cases = "field: k, cases: { 1: { setSubject: one }, 007: { setSubject: bond } }";
  const subjects = [];
  for (const k of [1, "1", "007", 7, undefined]) {
    const steps = `switch: { ${cases}, otherwise: { setSubject: rest } }`;
    subjects.push((await through(steps, { k })).subject);
  }
  assert.deepEqual(subjects, ["one", "one", "bond", "rest", "rest"]);
  assert.equal(await rejection(`switch: { ${cases} }`, { k: 7 }), "404 no case for k, which is 7");
});

Deno.test("subjects and headers are made of fields", async () => {
  const { subject, headers } = await through(
    `setSubject: "{{$subject}}.{{a.b}}", setHeader: { name: Id, value: "no. {{ id }}" }`,
    { a: { b: "x" }, id: 7 },
  );
  assert.deepEqual([subject, headers!.get("Id")], ["in.eu.x", "no. 7"]);
});

Deno.test("a field adds no token, wildcard or line to a subject or a header", async () => {
  for (const a of ["x.y", "*", ">", "x y", "x\r\nPUB", "", null, {}]) {
    assert.match(await rejection(`setSubject: "out.{{a}}"`, { a }), /^400 a must be /);
  }
  assert.match(
    await rejection(`setHeader: { name: A, value: "{{a}}" }`, { a: "x\r\nB: y" }),
    /^400/,
  );
});

Deno.test("an id that could not tell messages apart refuses the message", async () => {
  const steps = `dedupe: { key: "order-{{id}}", steps: correlate }`;
  assert.match(await rejection(steps, { id: "" }), /^400 id is empty/);
  assert.match(await rejection(steps, { id: 1e21 }), /^400 id must be below 2\^53/);
});

Deno.test("validate names every faulty field, and leaves a sound payload as it came", async () => {
  const steps = `validate: { required: [id], additionalProperties: false,
    properties: { id: true, qty: { minimum: 1 }, to: { items: { format: email } } } }`;
  const text = await rejection(steps, { qty: 0, to: ["a@b.co", "x"], extra: 1 });
  assert.match(
    text,
    /^400 payload: .*"id".*; qty: 0 is less than 1.*; to\.1: .*; extra: is not allowed$/,
  );
  const payload = `{ "id": 12345678901234567890 }`;
  const pipeline = await loadPipeline(`steps: [json, ${steps}]`);
  assert.equal((await pipeline.transform(message(payload))).string(), payload);
});

Deno.test("no step's error quotes the value of a header", async () => {
  const steps = [
    `setSubject: "out.{{$headers.Authorization}}"`,
    "switch: { field: $headers.Authorization, cases: { a: json } }",
    "filter: { field: $headers.Authorization, atLeast: 1 }",
    "filter: { expression: $headers.Authorization }",
    "map: $number($substringAfter($headers.Authorization, ' '))",
  ];
  for (const step of steps) {
    const pipeline = await loadPipeline(`steps:\n  - json\n  - ${step}`);
    const msg = message("{}", { headers: { Authorization: "Bearer s3cret" } });
    await assert.rejects(pipeline.transform(msg), (error: Error) => {
      assert.match(error.message, /the header Authorization|JSONata's error D3030/);
      return !error.message.includes("s3cret");
    });
  }
});

Deno.test("text with a pile of marks on one letter is compared, and the rest of it in NFC", async () => {
  const a = `Zu\u0308rich${"\u0301".repeat(250_000)}${"\u0316".repeat(250_000)}`;
  assert.deepEqual(await made("guard: { field: a, startsWith: Z\u00fc }", { a }), { a });
  assert.deepEqual(await made("pick: b", { [a]: 1 }), {});
});
