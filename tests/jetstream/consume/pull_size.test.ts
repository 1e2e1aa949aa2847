import assert from "node:assert/strict";
import { PullSize } from "../../../src/jetstream/consume/pull/pull_size.ts";

const MIB = 1024 * 1024;

Deno.test("a pull asks for about 2 MiB, and for more from a distant server", () => {
  const cases = [
    { lastBytes: 200, roundTripMs: 0, batch: 500 },
    { lastBytes: MIB / 8, roundTripMs: 0, batch: 16 },
    { lastBytes: MIB / 8, roundTripMs: 9, batch: 160 },
    { lastBytes: 8 * MIB, roundTripMs: 0, batch: 1 },
  ];
  for (const { lastBytes, roundTripMs, batch } of cases) {
    const size = new PullSize({ info: { version: "2.15.0" } } as never);
    size.received({ bytes: lastBytes, info: {} } as never, { received: 1 } as never);
    size.roundTripMs = roundTripMs;
    const request = size.request(500, 32 * MIB, {});
    assert.deepEqual([request.batch, request.maxBytes], [batch, 32 * MIB]);
  }
});
