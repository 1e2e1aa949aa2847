// A fault that has no effect would pass every check. Each of these must leave its trace in the history.

import assert from "node:assert/strict";
import { given, messagesOf } from "./given.ts";
import type { Message, Scenario } from "./scenario.ts";
import { simulate } from "./simulate.ts";

const healthy = (count: number): Message["nature"][] => Array(count).fill("is healthy");
const ORDERED = { ordered: { partitions: 0, leaseMs: 3000 } };
const PARTITIONED = { ordered: { partitions: 4, leaseMs: 3000 } };

const CONDITIONS: Record<string, [Scenario, RegExp]> = {
  "a step that blocks the event loop costs the lease": [
    given(ORDERED, messagesOf("a", ["blocks the event loop once"])),
    /blocks its event loop[^]*lease[^]*a0 is acked/,
  ],
  "a backlog of synchronous steps takes their time, and keeps the lease": [
    given({ ...ORDERED, cpuMs: 100, workMs: 0 }, messagesOf("a", healthy(50))),
    /^(?![^]*lease)[^]* 6\.\d+ a49 is acked/,
  ],
  "a rolling deploy stops each worker": [
    given({ processes: 2 }, messagesOf("a", healthy(1)), [["rolling deploy", 2000, 8000]]),
    /w0 has stopped[^]*w0 has started[^]*w1 has stopped[^]*w1 has started/,
  ],
  "restarts in an outage use up max_deliver, and end in a dead letter": [
    given({ outage: { isDown: true }, attempts: 2, maxDeliver: 6 }, messagesOf("a", healthy(1)), [
      ["dependency down", 0, 60_000],
      ...[1, 2, 3, 4, 5, 6].map((n) => ["clean stop", n * 5000, 100] as const),
    ]),
    /making 6[^]*a0 has a dead letter/,
  ],
  "a refused dead letter is stored later": [
    given({}, messagesOf("a", ["is rejected"]), [["dead letters refused", 0, 5000]]),
    /the dead letter was not stored[^]*a0 has a dead letter/,
  ],
  "a lost delivery comes again": [
    given(ORDERED, messagesOf("a", healthy(2)), [["lost delivery", 0]]),
    /one delivery is lost[^]*a0 is delivered again[^]*runs a0[^]*runs a1/,
  ],
  "a lost ack is sent again": [
    given(ORDERED, messagesOf("a", healthy(2)), [["lost ack", 0]]),
    /one ack is lost[^]* 2\.\d+ a0 is acked[^]*a1 is acked/,
  ],
  "a redriven message runs": [
    given(PARTITIONED, messagesOf("a", ["is rejected"]), [["redrive", 5000]]),
    /ar1 is redriven[^]*ar1 is acked/,
  ],
  "a new partition count is accepted when all is done": [
    given(PARTITIONED, messagesOf("a", healthy(1)), [["partition count changed", 2000, 1000]]),
    /the publishers go on, with 2 partitions/,
  ],
  "a new partition count is refused while a message waits": [
    given(PARTITIONED, messagesOf("a", ["is always postponed"]), [
      ["partition count changed", 2000, 1000],
    ]),
    /cannot start[^]*the publishers go on, with 4 partitions/,
  ],
  "a waiting key is parked, so that another runs, and drains later": [
    given({ ...ORDERED, parks: true, maxAckPending: 4 }, [
      ...messagesOf("a", ["is postponed once", ...healthy(9)]),
      ...messagesOf("b", healthy(1), 2000),
    ]),
    /a9 is parked[^]*b0 is acked[^]*writes a0[^]*a9 leaves the parking stream/,
  ],
};

for (const [name, [scenario, trace]] of Object.entries(CONDITIONS)) {
  Deno.test(name, async () => {
    const { failure, history } = await simulate(scenario);
    assert.equal(failure, undefined);
    assert.match(history.join("\n"), trace);
  });
}
