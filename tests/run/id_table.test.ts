import assert from "node:assert/strict";
import * as fc from "fast-check";
import { IdTable } from "../../src/internal/async/id_table.ts";

Deno.test("an IdTable finds what it holds and nothing else, and lists the oldest first", () => {
  /** `true` adds a value, and a number deletes the value at that place. */
  const changes = fc.array(fc.oneof(fc.constant(true), fc.nat()), { minLength: 200 });
  const property = fc.property(changes, (changes) => {
    const table = new IdTable<{ id: number }>();
    const held: { id: number }[] = [];
    const gone: { id: number }[] = [];
    for (const change of changes) {
      if (change === true) {
        held.push({ id: 0 });
        table.add(held.at(-1)!);
      } else if (held.length > 0) {
        gone.push(...held.splice(Number(change) % held.length, 1));
        table.delete(gone.at(-1)!);
      }
    }
    for (const value of gone) {
      assert.deepEqual([table.has(value), table.get(value.id)], [false, undefined]);
      table.delete(value);
    }
    for (const value of held) assert.ok(table.has(value) && table.get(value.id) === value);
    assert.deepEqual([table.size, table.values()], [held.length, held]);
  });
  fc.assert(property, { seed: 1, numRuns: 50 });
});

Deno.test("a value that stays in an IdTable is not replaced by those that come and go", () => {
  const table = new IdTable<{ id: number }>();
  const slow = { id: 0 };
  table.add(slow);
  const ids = new Set([slow.id]);
  for (let count = 0; count < 1000; count++) {
    const quick = { id: 0 };
    table.add(quick);
    ids.add(quick.id);
    table.delete(quick);
  }
  assert.deepEqual([ids.size, table.values(), table.get(NaN)], [1001, [slow], undefined]);
});
