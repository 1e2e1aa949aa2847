import assert from "node:assert/strict";
import { bundle, CORE_BUDGET_BYTES, coreSize, sizeOf } from "../scripts/bundle.ts";

Deno.test("the core is within its budget, minified and gzipped", async () => {
  const size = await coreSize();
  assert.ok(size <= CORE_BUDGET_BYTES, `${size} bytes`);
});

Deno.test("contract and client add at most 7 KB to a page, minified and gzipped", async () => {
  const size = await sizeOf(`export { client, contract } from "./src/contract/mod.ts"`);
  console.log(`${size} bytes`);
  assert.ok(size <= 7000, `${size} bytes`);
});

Deno.test("a bundle that imports json and map holds no other step", async () => {
  const { files } = await bundle(`export { json, map } from "./src/steps/mod.ts"`);
  assert.deepEqual(
    files.filter((file) => file.startsWith("src/steps/")).sort(),
    ["payloads/decoder", "payloads/json", "payloads/schema", "values/callback_step", "values/map"]
      .map((name) => `src/steps/${name}.ts`),
  );
});

Deno.test("importing a subpath has no side effect for a bundler to keep", async () => {
  const { files } = await bundle(
    ["steps", "run", "jetstream", "contract", "observe", "testing"].map((name) =>
      `import "./src/${name}/mod.ts";`
    ).join(""),
  );
  assert.deepEqual(files.filter((file) => !file.startsWith("src/core/")), []);
});
