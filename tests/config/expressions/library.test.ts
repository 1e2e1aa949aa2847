import assert from "node:assert/strict";
import { createRequire } from "node:module";
import { requireInternals } from "../../../src/config/expressions/library.ts";

const path = createRequire(import.meta.url).resolve("jsonata");
const SOURCE = await Deno.readTextFile(path);

/** The installed library, as a later version might be. */
function changed(from: string, to: string) {
  assert.ok(SOURCE.includes(from), from);
  const module = { exports: {} };
  new Function("module", "exports", SOURCE.replaceAll(from, to))(module, module.exports);
  return module.exports as never;
}

Deno.test("a jsonata that has renamed an internal is refused for its version", async () => {
  await requireInternals(changed("jsonata", "jsonata"));
  const names = ["implementation", "__evaluate_entry", "guardrails", "createSequence", "depth"];
  for (const name of [...names, "rhs"]) {
    await assert.rejects(requireInternals(changed(name, "renamed")), {
      message:
        /^the installed version of "jsonata" does not work with .*; install jsonata@2\.3\.0$/,
    }, name);
  }
});
