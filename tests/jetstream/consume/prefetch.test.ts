import assert from "node:assert/strict";
import { Prefetch } from "../../../src/jetstream/consume/pull/prefetch.ts";
import { fakeClock } from "../../run/fake_clock.ts";

Deno.test("a worker holds twice its concurrency, or 10 ms of work and four round trips", () => {
  const rows: [concurrency: number, perMs: number, roundTripMs: number, held: number][] = [
    [8, 0.01, 0, 16],
    [1, 50, 0, 500],
    [100, 50, 0, 500],
    [256, 50, 0, 512],
    [100, 2, 20, 260],
    [1, 1000, 0, 4097],
  ];
  for (const row of rows) {
    using clock = fakeClock();
    const [concurrency, perMs, roundTripMs, held] = row;
    const prefetch = new Prefetch(concurrency, undefined);
    clock.tick(100);
    assert.equal(prefetch.wanted(0, perMs * 100, roundTripMs), held, `${row}`);
  }
});
