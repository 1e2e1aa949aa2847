import assert from "node:assert/strict";
import { failureOf } from "../../support/basics.ts";
import { made, refuses, rejection, through } from "../support.ts";

const ORDER = { items: [{ sku: "a", qty: "1" }, { sku: "b", qty: "2" }] };

/** Whether a filter with the condition lets the value pass. */
function passes(condition: string, value: unknown): Promise<boolean> {
  return through(`filter: ${condition}`, value).then(() => true, (error) => {
    assert.equal(error.name, "Dropped", error);
    return false;
  });
}

Deno.test("* names every item, and brackets name one or all", async () => {
  const quantities = async (path: string) =>
    (await made(`convert: { "${path}": integer }`, ORDER) as typeof ORDER).items.map((i) => i.qty);
  for (const path of ["items.*.qty", "items[*].qty", "items[].qty"]) {
    assert.deepEqual(await quantities(path), [1, 2]);
  }
  assert.deepEqual(await quantities("items[0].qty"), [1, "2"]);
  assert.deepEqual(await made("convert: { a.*.*: number }", { a: { x: ["1"], y: [] } }), {
    a: { x: [1], y: [] },
  });
  assert.match(await rejection("convert: { a.*: number }", { a: [1, "1,5"] }), /^400 a\.1 is/);
});

Deno.test("pick, rename, set and templates take * and brackets", async () => {
  const cases: [string, unknown][] = [
    ["pick: [items.*.sku]", { items: [{ sku: "a" }, { sku: "b" }] }],
    ["pick: [items.*.sku, items.*.qty]", ORDER],
    [`pick: ["items[1].sku"]`, { items: [null, { sku: "b" }] }],
    ["rename: { items.*.qty: items.*.n }", { items: [{ sku: "a", n: "1" }, { sku: "b", n: "2" }] }],
    ["set: { items.*.qty: 0 }", { items: [{ sku: "a", qty: 0 }, { sku: "b", qty: 0 }] }],
    [`set: { "items[0]": 0 }`, { items: [0, ORDER.items[1]] }],
    [`set: { items: "{{items.*.sku}}", b: "{{items[1].sku}}" }`, { items: ["a", "b"], b: "b" }],
  ];
  for (const [step, expected] of cases) assert.deepEqual(await made(step, ORDER), expected, step);
  assert.deepEqual(await made("pick: items.*.sku", { items: [] }), { items: [] });
  assert.deepEqual(await made("set: { items.*.a: 1 }", { items: [] }), { items: [] });
  assert.match(await rejection("rename: { items.*.qty: n }", ORDER), /same number of \*/);
});

Deno.test("a key that is spelt with * or brackets is that key", async () => {
  const value = { "*": 1, "size[0]": "2", size: ["3"] };
  assert.deepEqual(await made(`pick: ["*", "size[0]"]`, value), { "*": 1, "size[0]": "2" });
  assert.deepEqual(await made(`set: { a.*: 1, "b[0]": 2 }`, { a: { x: 0 } }), {
    a: { x: 0, "*": 1 },
    "b[0]": 2,
  });
});

Deno.test("a near miss is named, and the name that it gives works", async () => {
  const cases: [string, object, string][] = [
    ["id", { ID: "1" }, "ID"],
    ["id", { "id ": "1" }, "id "],
    ["No. of shares", { "No. of shares": "1" }, "No\\. of shares"],
    ["a.b", { A: { b: "1" } }, "A.b"],
    ["items.qty", { items: [{ qty: "1" }] }, "items.*.qty"],
    ["items.*.qty", { items: [{ Qty: "1" }] }, "items.0.Qty"],
  ];
  for (const [path, value, meant] of cases) {
    for (
      const step of [
        "pick: ['#']",
        "convert: { '#': integer }",
        "rename: { '#': x }",
        "filter: { field: '#', equals: 1 }",
        "switch: { field: '#', cases: { 1: json }, otherwise: json }",
        "set: { x: '{{#}}' }",
      ]
    ) {
      const text = await rejection(step.replace("#", path), value);
      assert.equal(text, `400 ${path} is missing; did you mean ${meant}?`, step);
    }
    const converted = await made(`convert: { '${meant}': integer }`, value);
    assert.equal(JSON.stringify(converted), JSON.stringify(value).replace(`"1"`, "1"));
  }
});

Deno.test("a spelling that the file uses too is no near miss, nor is one in exists", async () => {
  assert.deepEqual(await made("pick: [id, ID]", { ID: 1 }), { ID: 1 });
  assert.deepEqual(await made("rename: { ID: id }", { id: 1 }), { id: 1 });
  assert.deepEqual(await made("pick: [a.b, a.0.b]", { a: [{ b: 1 }] }), { a: [{ b: 1 }] });
  assert.deepEqual(await made("pick: [id]", { _id: 1 }), {});
  assert.equal(await passes("{ field: id, exists: true }", { ID: 1 }), false);
});

Deno.test("a test holds for a list if it holds for an item", async () => {
  const cases: [string, unknown, unknown][] = [
    ["field: a, in: [gift]", ["new", "gift"], ["new"]],
    ["field: a, startsWith: gi", ["new", "gift"], []],
    ["field: a.*, equals: gift", ["new", "gift"], []],
    ["field: a.*.n, atLeast: 2, atMost: 3", [{ n: 1 }, { n: 2 }], [{ n: 1 }, { n: 4 }]],
    ["field: a.*.n, exists: false", [{ n: 1 }, {}], [{ n: 1 }]],
  ];
  for (const [condition, yes, no] of cases) {
    assert.equal(await passes(`{ ${condition} }`, { a: yes }), true, condition);
    assert.equal(await passes(`{ ${condition} }`, { a: no }), false, condition);
  }
});

Deno.test("a list gets past a guard only if the path asks for its items", async () => {
  const value = { region: ["eu", "us"] };
  const error = await failureOf(through("guard: { field: region, in: [eu] }", value));
  assert.deepEqual([error.code, error.message.split(" ").at(-1)], [403, "region.*"]);
  assert.deepEqual(await made("guard: { field: region.*, in: [eu] }", value), value);
});

Deno.test("a template in a test is a mistake, and both ways out work", async () => {
  for (
    const step of [
      `filter: { field: a, equals: "{{currency}}" }`,
      `filter: { field: a, in: [x, "{{currency}}"] }`,
      `filter: { field: a, startsWith: "{{currency}}" }`,
      `switch: { field: a, cases: { "{{currency}}": json } }`,
    ]
  ) await refuses(`steps: [${step}]`, /expression: "a = currency" }, or write \\\{\{currency\}\}/);
  assert.equal(await passes(`{ expression: "a = currency" }`, { a: "X", currency: "X" }), true);
  assert.equal(await passes(`{ expression: "a = currency" }`, { a: "X", currency: "Y" }), false);
  assert.equal(await passes(`{ field: a, equals: '\\{{c}}' }`, { a: "{{c}}" }), true);
  assert.equal(await passes(`{ field: a, startsWith: "{{" }`, { a: "{{c}}" }), true);
});

Deno.test("other tests and paths that nothing could match are mistakes", async () => {
  const cases: [string, RegExp][] = [
    ["filter: { field: a, greaterThan: 5, lessThan: 3 }", /no number is both/],
    ["filter: { field: a, greaterThan: 3, atMost: 3 }", /no number is both/],
    ["filter: { field: $subject, equals: orders.* }", /use "route"/],
    ["filter: { field: $headers.Order Id, exists: true }", /no space or colon/],
    [`pick: "{{id}}"`, /without braces: id$/],
  ];
  for (const [step, mistake] of cases) await refuses(`steps: [${step}]`, mistake);
  assert.equal(await passes("{ field: a, atLeast: 3, atMost: 3 }", { a: 3 }), true);
});
