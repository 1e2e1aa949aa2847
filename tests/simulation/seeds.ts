// `deno task test:simulation`: a fixed set of seeds, which takes about two minutes.

import assert from "node:assert/strict";
import { CI_SEEDS, draw } from "./draw.ts";
import { given, messagesOf } from "./given.ts";
import { simulate } from "./simulate.ts";

const IN_A_TEST = 50;

for (let first = 1; first <= CI_SEEDS; first += IN_A_TEST) {
  Deno.test(`seeds ${first} to ${first + IN_A_TEST - 1} keep every promise`, async () => {
    for (let seed = first; seed < first + IN_A_TEST; seed++) {
      const { failure } = await simulate(draw(seed));
      assert.equal(failure, undefined, `${failure?.check}; see deno task simulate --seed ${seed}`);
    }
  });
}

Deno.test("a schedule of 1 s, 1 h and 2 h holds across deploys and crashes", async () => {
  const HOUR_MS = 3_600_000;
  const backoffMs = [1000, HOUR_MS, 2 * HOUR_MS];
  const scenario = given(
    { ordered: { partitions: 0, leaseMs: 10_000 }, attempts: 4, backoffMs, ackWaitMs: 30_000 },
    messagesOf("a", ["always fails"]),
    [0.1, 0.5, 1.5, 2.5].flatMap((hours) => [
      ["clean stop", hours * HOUR_MS, 1000] as const,
      ["kill", (hours + 0.2) * HOUR_MS, 1000] as const,
    ]),
  );
  const { failure, history } = await simulate(scenario);
  assert.equal(failure, undefined);
  const runs = history.filter((line) => line.endsWith("runs a0"));
  assert.deepEqual(runs.map((line) => Math.round(parseFloat(line))), [1, 2, 3602, 10_802]);
});
