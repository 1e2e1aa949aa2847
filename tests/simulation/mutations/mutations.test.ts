import assert from "node:assert/strict";
import { apply } from "./apply.ts";
import { MUTATIONS } from "./mutations.ts";

for (const [name, mutation] of Object.entries(MUTATIONS)) {
  Deno.test(`the mutation "${name}" still applies to the source`, () => {
    const { before, after } = apply(mutation);
    assert.notEqual(after, before);
  });
}

Deno.test("a mutation is refused if its text is missing, or stands twice", () => {
  assert.throws(() => apply(["no such text", ""]), /stands 0 times/);
  assert.throws(() => apply(["import ", ""]), /times, in src\/jetstream/);
});
