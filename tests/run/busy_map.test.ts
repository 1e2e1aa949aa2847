import assert from "node:assert/strict";
import * as fc from "fast-check";
import { BusyMap } from "../../src/internal/async/busy_map.ts";

Deno.test("a BusyMap holds what a Map would, in the same order, however often it moves", () => {
  const change = fc.tuple(fc.boolean(), fc.nat(60));
  const property = fc.property(
    fc.array(change, { minLength: 2000, maxLength: 3000 }),
    (changes) => {
      const [busy, plain] = [new BusyMap<number, number>(), new Map<number, number>()];
      for (const [at, [isSet, key]] of changes.entries()) {
        for (const map of [busy, plain]) isSet ? map.set(key, at) : map.delete(key);
        assert.deepEqual([busy.size, busy.has(key), busy.get(key)], [
          plain.size,
          isSet,
          plain.get(key),
        ]);
      }
      assert.deepEqual([busy.keys(), busy.values()], [[...plain.keys()], [...plain.values()]]);
    },
  );
  fc.assert(property, { seed: 1, numRuns: 5 });
});
