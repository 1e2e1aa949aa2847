// `deno task test:simulation`: a fixed set of seeds, which takes about a minute.

import assert from "node:assert/strict";
import { draw } from "./draw.ts";
import { simulate } from "./simulate.ts";

const [SEEDS, IN_A_TEST] = [600, 50];

for (let first = 1; first <= SEEDS; first += IN_A_TEST) {
  Deno.test(`seeds ${first} to ${first + IN_A_TEST - 1} keep every promise`, async () => {
    for (let seed = first; seed < first + IN_A_TEST; seed++) {
      const { failure } = await simulate(draw(seed));
      assert.equal(failure, undefined, `${failure?.check}; see deno task simulate --seed ${seed}`);
    }
  });
}
