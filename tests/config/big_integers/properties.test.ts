import assert from "node:assert/strict";
import * as fc from "fast-check";
import { ID, outcome } from "./support.ts";

const SEEDED = { seed: 29, numRuns: 300 };

/** Close to each other, so that several round to one float. */
const integer = fc.tuple(
  fc.constantFrom(0n, 2n ** 53n, BigInt(ID), 10n ** 21n, 2n ** 127n, 10n ** 320n),
  fc.bigInt(-3n, 3n),
  fc.constantFrom(1n, -1n),
).map(([base, offset, sign]) => sign * (base + offset));

const text = fc.array(fc.constantFrom('"', "\\", ", ", ":", "[", "-", "é", ID), { maxLength: 5 })
  .map((pieces) => pieces.join(""));

const { value } = fc.letrec((tie) => ({
  value: fc.oneof(
    { maxDepth: 3 },
    integer,
    integer,
    text,
    fc.constantFrom(null, true, 0.1 + 0.2, 1e22, -1.5e300),
    fc.array(tie("value"), { maxLength: 4 }),
    fc.dictionary(text, tie("value"), { maxKeys: 4 }),
  ),
}));

/** JSON, written without the code under test. */
function write(value: unknown, space = ""): string {
  if (typeof value === "bigint") return `${value}`;
  if (typeof value !== "object" || value === null) return JSON.stringify(value);
  if (Array.isArray(value)) return `[${value.map((item) => space + write(item, space))}]`;
  const pairs = Object.entries(value);
  return `{${pairs.map(([key, inner]) => `${write(key)}:${space}${write(inner, space)}`)}}`;
}

type Pair = { a: unknown; b: unknown };

/** Steps, each with what it makes of `{ a, b }`. */
const step = fc.constantFrom<[string, (pair: Pair) => Pair]>(
  ['set: { a: "{{b}}" }', ({ b }) => ({ a: b, b })],
  [`set: { b: ["{{a}}", ${ID}] }`, ({ a }) => ({ a, b: [a, BigInt(ID)] })],
  ["rename: { b: a, a: b }", ({ a, b }) => ({ a: b, b: a })],
  ["set: { c: 1 }, pick: [a, b]", (pair) => pair],
  [`map: '{ "a": { "b": $$ }, "b": $$ }'`, (pair) => ({ a: { b: pair }, b: pair })],
  ["map: '$ ~> |$|{ \"b\": 1 + 1 }|'", ({ a }) => ({ a, b: 2 })],
  ["text, json", (pair) => pair],
  ["json", (pair) => pair],
);

Deno.test("any payload keeps its integers through any row of steps", async () => {
  const steps = fc.array(step, { minLength: 1, maxLength: 4 });
  const space = fc.constantFrom("", " ", "\n\t");
  await fc.assert(
    fc.asyncProperty(value, value, steps, space, async (a, b, steps, space) => {
      const right = steps.reduce<Pair>((pair, [, change]) => change(pair), { a, b });
      const yaml = [...steps.map(([yaml]) => yaml), "pick: [a, b]"].join(", ");
      assert.equal(await outcome(yaml, write({ a, b }, space)), write(right));
    }),
    SEEDED,
  );
});

Deno.test("any two integers compare as bigints do, in conditions and in expressions", async () => {
  await fc.assert(
    fc.asyncProperty(integer, integer, async (a, b) => {
      const payload = write({ a, b });
      const tests = { equals: a === b, lessThan: a < b, atLeast: a >= b };
      for (const [test, holds] of Object.entries(tests)) {
        const got = await outcome(`filter: { field: a, ${test}: ${b} }`, payload);
        assert.equal(got, holds ? payload : "dropped", test);
      }
      const got = await outcome(`map: '[a = b, a < b, a >= b, "" & a]'`, payload);
      assert.equal(got, write([...Object.values(tests), `${a}`]));
    }),
    SEEDED,
  );
});
