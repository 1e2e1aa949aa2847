import assert from "node:assert/strict";
import { keysToPark } from "../../../src/jetstream/parking/selection.ts";

const LIMIT = { messages: 1000, bytes: 1000_000 };
const key = (name: string, messages: number, { bytes = 0, waitMs = 1000 } = {}) => ({
  name,
  messages,
  bytes,
  waitMs,
});

const TABLE: [string, ReturnType<typeof key>[], string][] = [
  ["nothing is parked below half of the limit", [key("a", 499)], ""],
  ["a key is parked at half of the limit", [key("a", 500)], "a"],
  ["small backlogs add up", [key("a", 250), key("b", 260)], "b a"],
  ["a small backlog stays once there is room", [key("a", 100), key("b", 600)], "b"],
  ["bytes count as messages do", [key("a", 100), key("b", 1, { bytes: 500_000 })], "b"],
  ["a key that waits only briefly stays", [key("a", 900, { waitMs: 10 }), key("b", 5)], "b"],
];

for (const [name, waiting, parked] of TABLE) {
  Deno.test(name, () => {
    assert.equal(keysToPark(waiting, LIMIT).map(({ name }) => name).join(" "), parked);
  });
}
