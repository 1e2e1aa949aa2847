import assert from "node:assert/strict";
import { loadPipeline } from "@msgpipe/msgpipe/config";
import { mistakesOf, refuses } from "../support.ts";

/** Asserts that a description loads at the limit, and is refused one past it. */
async function limit(most: number, make: (size: number) => string | object, mistake: RegExp) {
  await loadPipeline(make(most));
  await refuses(make(most + 1), mistake);
}

Deno.test("a file may be 262,144 long", async () => {
  await limit(262_144, (size) => "steps: [] #".padEnd(size, "x"), /the limit is 262144/);
});

Deno.test("a description may hold 20,000 values", async () => {
  const make = (size: number) => ({ steps: [{ set: { a: Array(size - 5).fill(1) } }] });
  await limit(20_000, make, /more than 20000 values/);
});

Deno.test("data may be nested 64 deep", async () => {
  const make = (depth: number) =>
    `steps: [{ set: { a: ${"[".repeat(depth - 4)}1${"]".repeat(depth - 4)} } }]`;
  await limit(64, make, /nested more than 64 deep/);
  await refuses(make(20_000), /nested more than 64 deep/);
});

Deno.test("steps may be nested 32 deep, those of named pipelines included", async () => {
  const make = (depth: number) => ({
    steps: [{ use: "p2" }],
    pipelines: Object.fromEntries(Array.from(
      { length: depth - 1 },
      (_, i) => [`p${i + 2}`, i + 2 < depth ? { use: `p${i + 3}` } : "json"],
    )),
  });
  await limit(32, make, /steps are nested more than 32 deep/);
});

Deno.test("a pipeline may have 10,000 steps, with every use expanded", async () => {
  const make = (size: number) => ({
    pipelines: { a: Array(99).fill("json") },
    steps: [...Array(100).fill({ use: "a" }), ...Array(size - 10_000).fill("json")],
  });
  await limit(10_000, make, /more than 10000 steps/);
});

Deno.test("a path may have 32 keys", async () => {
  const make = (size: number) => ({ steps: [{ pick: Array(size).fill("a").join(".") }] });
  await limit(32, make, /1 to 32 keys/);
});

Deno.test("aliases and named pipelines that double at each level are refused", async () => {
  const levels = (line: (i: number) => string) =>
    Array.from({ length: 25 }, (_, i) => line(i + 1)).join("\n");
  await refuses(
    `steps:\n- &a0 json\n${levels((i) => `- &a${i} [*a${i - 1}, *a${i - 1}]`)}`,
    /more than 20000 values, with aliases expanded/,
  );
  await refuses(
    `steps: []\npipelines:\n p0: json\n${
      levels((i) => ` p${i}: [use: p${i - 1}, use: p${i - 1}]`)
    }`,
    /more than 10000 steps/,
  );
});

Deno.test("aliases of a long text may expand to 1,048,576 characters", async () => {
  const make = (copies: number) =>
    `steps: [set: { a: [&a ${"x".repeat(100_000)}${", *a".repeat(copies - 1)}] }]`;
  await limit(10, make, /more than 1048576 characters, with aliases expanded/);
});

Deno.test("a description that holds itself is refused", async () => {
  const steps: unknown[] = [];
  steps.push({ broadcast: steps });
  await refuses({ steps }, /or inside itself/);
  await refuses("steps: &a [*a]", /or inside itself/);
});

Deno.test("checking stops after 200 mistakes, and says so", async () => {
  const found = await mistakesOf(`steps:\n${"- jsno\n".repeat(500)}`);
  assert.equal(found.length, 201);
  assert.equal(found[200], "line 202: checking stopped here, after 200 mistakes");
});
