// deno-lint-ignore-file no-explicit-any
import assert from "node:assert/strict";
import { type MutableMsg, Pipeline } from "@msgpipe/msgpipe";
import { loadPipeline } from "@msgpipe/msgpipe/config";
import { json, map, request, tap } from "@msgpipe/msgpipe/steps";
import { z } from "zod";
import { message } from "../../support/basics.ts";
import { setUp } from "../../support/nats.ts";
import { after, ID, NEXT, outcome } from "./support.ts";

const ORDER = `{"id":${ID},"qty":2}`;
const PAIR = `{"id":${ID},"next":${NEXT}}`;
const schema = z.object({
  id: z.number(),
  qty: z.number().optional(),
  next: z.number().optional(),
});
const steps = {
  order: () => json(schema),
  plain: () => json(),
  copy: () => map((v: any) => ({ ...v })),
};

/** What `console.warn` is given during the work. */
async function warningsOf(work: () => Promise<void>): Promise<string[]> {
  const { warn } = console;
  const warnings: string[] = [];
  console.warn = (...parts) => void warnings.push(parts.join(" "));
  await work().finally(() => console.warn = warn);
  return warnings;
}

Deno.test("a file finds the digits of a payload that json() in code has parsed", async () => {
  const cases = {
    "pick: id": `{"id":${ID}}`,
    "json, pick: id": `{"id":${ID}}`,
    [`filter: { expression: "id = ${ID}" }`]: ORDER,
    [`filter: { field: id, atLeast: ${ID} }`]: ORDER,
    [`filter: { field: id, equals: ${ID} }`]: ORDER,
  };
  const encoded = tap((_, msg: MutableMsg) => void msg.data);
  const warnings = await warningsOf(async () => {
    for (const [yaml, right] of Object.entries(cases)) {
      const file = await loadPipeline(`steps: [${yaml}]`);
      for (const before of [[json()], [json(schema)], [json(schema), encoded, json()]]) {
        const pipeline = new Pipeline(...before as [any], file);
        assert.equal((await pipeline.transform(message(ORDER))).string(), right, yaml);
      }
      for (const first of ["order", "plain", "order, copy", "gzip, gunzip, order"]) {
        assert.equal((await after(`${first}, ${yaml}`, ORDER, { steps })).string(), right, yaml);
      }
    }
    assert.equal((await after("order", ORDER, { steps })).string(), ORDER);
    assert.equal((await after("plain, pick: next", PAIR, { steps })).string(), `{"next":${NEXT}}`);
  });
  assert.deepEqual(warnings, []);
});

Deno.test("a file finds the digits of a reply that a pipeline in code has parsed", async () => {
  await using t = await setUp();
  t.nc.subscribe("lookup", { callback: (_, msg) => void msg.respond(`{"id":${NEXT}}`) });
  const lookup = () => new Pipeline(request(t.nc, "lookup"), json());
  assert.equal(await outcome("lookup, pick: id", ORDER, { steps: { lookup } }), `{"id":${NEXT}}`);
});

Deno.test("digits that code has lost are reported once, and are not compared", async () => {
  const lossy = async (yaml: string) =>
    new Pipeline(json(), steps.copy(), await loadPipeline(`steps: [${yaml}]`));
  for (
    const pipeline of [
      await lossy("pick: id"),
      await loadPipeline("steps: [order, pick: id]", { steps }),
    ]
  ) {
    const warnings = await warningsOf(async () => {
      for (let i = 0; i < 2; i++) {
        assert.equal((await pipeline.transform(message(PAIR))).string(), `{"id":${+ID}}`);
      }
    });
    assert.equal(warnings.length, 1);
    assert.match(warnings[0], /goes on rounded/);
  }
  await warningsOf(async () => {
    for (const test of [`expression: "id = ${ID}"`, `field: id, atLeast: ${ID}`]) {
      const pipeline = await lossy(`filter: { ${test} }`);
      await assert.rejects(pipeline.transform(message(ORDER)), {
        code: 400,
        message: /as a float/,
      });
    }
  });
});

Deno.test("a large float that only the file's steps have handled is not reported", async () => {
  const warnings = await warningsOf(async () => {
    const each = "each: { split: { items: { field: a } }, steps: { pick: x } }";
    await after(`json, map: $, set: { b: 1 }, json, ${each}`, `{"a":[{"x":6e23}]}`);
    await after("each: { split: ndjson, steps: { pick: x } }", `{"x":6e23}`);
  });
  assert.deepEqual(warnings, []);
});

Deno.test("a variable that is a rounded number is reported where it is used as text", async () => {
  const warnings = await warningsOf(async () => {
    const vars = { ID: Number(ID) };
    await loadPipeline('steps: [json, filter: { field: id, equals: "${ID}" }]', { vars });
  });
  assert.match(warnings.join(), /ID\} is a number beyond 2\^53/);
});

function own(change: (value: any) => unknown, payload: string): Promise<string> {
  return outcome("own", payload, { steps: { own: () => map(change) } });
}

Deno.test("an object with toJSON keeps the digits", async () => {
  assert.equal(await own(({ id }) => ({ toJSON: () => ({ n: id }) }), ORDER), `{"n":${ID}}`);
  assert.equal(await own(({ id }) => [{ toJSON: () => id }], ORDER), `[${ID}]`);
  assert.equal(
    await own(({ id }) => [id, new Date(0)], ORDER),
    `[${ID},"1970-01-01T00:00:00.000Z"]`,
  );
});

Deno.test("an edit in place never sends one integer for another", async () => {
  const list = `[${ID},${NEXT}]`;
  const refused = /^400 several integers/;
  assert.match(await own((v) => (v.shift(), v), list), refused);
  assert.match(await own((v) => v.reverse(), list), refused);
  assert.match(await own((v) => (v.id = v.next, v), PAIR), refused);
  assert.equal(await own((v) => (v.pop(), v), list), `[${ID}]`);
  assert.equal(await own((v) => (v.id = 1, v), PAIR), `{"id":1,"next":${NEXT}}`);
  assert.equal(await own((v) => v.reverse(), `[[${ID}],[${NEXT}]]`), `[[${NEXT}],[${ID}]]`);
});
