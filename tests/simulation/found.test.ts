// Faults that random search has found, each written out as the smallest scenario that shows it.

import assert from "node:assert/strict";
import { given, messagesOf } from "./given.ts";
import type { Message, Scenario } from "./scenario.ts";
import { simulate } from "./simulate.ts";

const healthy = (count: number): Message["nature"][] => Array(count).fill("is healthy");
const ORDERED = { ordered: { partitions: 0, leaseMs: 3000 } };

const FOUND: Record<string, Scenario> = {
  "a suspected poison message is cleared before the next message can crash the process": given(
    { ...ORDERED, outage: { isDown: true }, attempts: 5 },
    messagesOf("a", ["is healthy", "crashes its process"]).map((one, at) => (
      { ...one, atMs: at === 0 ? 1000 : 49_000 }
    )),
    [
      ["dependency down", 0, 50_000],
      ...[1, 2, 3, 4, 5, 6].map((n) => ["kill", n * 7000, 100] as ["kill", number, number]),
    ],
  ),
  "a suspected poison message behind a postponed message does not stop the pulls": given(
    { outage: { store: true }, attempts: 2 },
    [
      ...messagesOf("a", ["is always postponed", "is healthy"]),
      ...messagesOf("b", healthy(1), 60_000),
    ],
    [["kill", 5000, 100], ["kill", 10_000, 100]],
  ),
  "a deleted message is dropped though it is always running when the worker looks": given(
    { ...ORDERED, attempts: Infinity, workMs: 199, backoffMs: [1] },
    messagesOf("a", ["always fails", "is healthy"]),
    [["message deleted", 3000]],
  ),
  "retries that fail more slowly than their backoff keep no other message out": given(
    { outage: {}, keyed: false, concurrency: 1, workMs: 150 },
    messagesOf("a", [...Array(3).fill("always fails"), ...healthy(5)]),
  ),
  "a request from before a short cut is not served beside the next": given(
    { messagesInBytes: 2, workMs: 150 },
    messagesOf("a", healthy(20), 21_500),
    [["cut link", 20_500, 100]],
  ),
  "once makes no call with a lease that ran out while its process was frozen": given(
    { processes: 2, steps: ["once", "work"], latencyMs: 20 },
    messagesOf("a", healthy(1)),
    [["freeze", 1070, 30_000]],
  ),
  "a full worker is reported though its retry is always running when it looks": given(
    {
      ...ORDERED,
      attempts: Infinity,
      concurrency: 1,
      messagesInBytes: 1,
      workMs: 249,
      backoffMs: [1],
    },
    [...messagesOf("a", ["always fails"]), ...messagesOf("b", healthy(1), 2000)],
  ),
  "a full worker is reported though only a redelivery waits for it": given(
    { messagesInBytes: 2, ackWaitMs: 30_000 },
    [
      ...messagesOf("a", healthy(1)),
      ...messagesOf("b", ["is always postponed", "is healthy"], 3000),
    ],
    [["kill", 1003, 100]],
  ),
  "endless redeliveries that come ahead of a new message are reported": given(
    { keyed: false, concurrency: 1, attempts: Infinity, workMs: 150 },
    [...messagesOf("a", Array(4).fill("always fails")), ...messagesOf("b", healthy(1), 5000)],
  ),
  "with ordered, retries that keep every slot busy keep no other key out": given(
    { ordered: { partitions: 0, leaseMs: 3000 }, concurrency: 2, attempts: Infinity, workMs: 150 },
    [
      ...[..."abc"].flatMap((key, at) =>
        messagesOf(key, ["always fails", ...healthy(2)], 1000 + 3070 * at)
      ),
      ...messagesOf("d", healthy(1), 20_000),
    ],
  ),
  "a message in doubt that another worker has finished frees its key": given(
    { processes: 2, outage: {}, backoffMs: [500] },
    [
      ...messagesOf("a", ["always fails", "is healthy"]).map((one, at) => (
        { ...one, atMs: at === 0 ? 1000 : 60_000 }
      )),
      ...messagesOf("b", healthy(1), 15_000),
    ],
    [["cut link", 1200, 30_000], ["clean stop", 50_000, 20_000, 1]],
  ),
  "pulls do not pile up on a link that is half open": given(
    { messagesInBytes: 2, workMs: 150, ackWaitMs: 30_000 },
    [...messagesOf("b", healthy(1)), ...messagesOf("a", healthy(20), 5000)],
    [["half-open link", 2000, 40_000]],
  ),
  "a reconnect after several failed dials makes one pull": given(
    { messagesInBytes: 2, workMs: 150 },
    messagesOf("a", healthy(20), 3000),
    [["server restart", 2000, 4000]],
  ),
  "a postponed message stores its output once, past the duplicate window": given(
    { steps: ["persist", "work"], duplicateWindowMs: 5000 },
    messagesOf("a", ["is always postponed"]),
  ),
  "a follower leaves no consumer behind after a long election": given(
    { follower: true },
    messagesOf("a", healthy(1)),
    [["election", 100_000, 40_000]],
  ),
  "a success between a failure of NATS and an outage is no sign that a message is bad": given(
    { outage: {}, steps: ["work", "persist"], attempts: 2, backoffMs: [500], limitMs: 400 },
    [...messagesOf("a", healthy(1)), ...messagesOf("b", healthy(1), 1700)],
    [["lost publish acks", 900, 600], ["dependency down", 1800, 10_000]],
  ),
  "a poison message holds its key until its dead letter is stored": given(
    ORDERED,
    messagesOf("a", ["crashes its process", "is healthy"]).map((one, at) => (
      { ...one, atMs: at === 0 ? 1000 : 20_000 }
    )),
  ),
  "a pause and its end keep their order when one freeze prolongs another": given(
    {},
    messagesOf("a", healthy(1), 20_000),
    [["freeze", 1000, 5000], ["pause", 2000, 3000], ["freeze", 3000, 5000]],
  ),
};

for (const [name, scenario] of Object.entries(FOUND)) {
  Deno.test(name, async () => assert.equal((await simulate(scenario)).failure, undefined));
}
