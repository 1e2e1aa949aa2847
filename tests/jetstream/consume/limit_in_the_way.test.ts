import assert from "node:assert/strict";
import { limitInTheWay, type Load } from "../../../src/jetstream/consume/pull/monitor.ts";

/** A free worker whose messages all wait for a retry, with a backlog behind them. */
const WAITING: Load = {
  lag: 1,
  unacked: { all: 5, elsewhere: 0 },
  maxAckPending: 1000,
  failedAgain: false,
  isFreeForMore: true,
  held: 5,
  someWait: true,
  isOutOfBytes: false,
};

Deno.test("a limit is in the way only if it keeps a waiting message from a free worker", () => {
  const cases: [Partial<Load>, RegExp?][] = [
    [{}],
    [{ maxAckPending: 5 }, /max_ack_pending of 5/],
    [{ maxAckPending: 5, failedAgain: true }, /max_ack_pending of 5/],
    [{ maxAckPending: 5, lag: 0 }],
    [{ maxAckPending: 5, isFreeForMore: false }],
    [{ maxAckPending: -1 }],
    [{ failedAgain: true, isFreeForMore: false }, /raise backoff/],
    [{ failedAgain: true, lag: 0 }],
    [{ held: 10_000 }, /are 10000/],
    [{ isOutOfBytes: true }, /fill maxPendingBytes/],
    [{ isOutOfBytes: true, someWait: false }],
    [{ isOutOfBytes: true, lag: 0 }],
    [{ isOutOfBytes: true, lag: 0, unacked: { all: 6, elsewhere: 1 } }, /fill maxPendingBytes/],
  ];
  for (const [change, expected = /^none$/] of cases) {
    const limit = limitInTheWay({ ...WAITING, ...change });
    assert.match(limit ?? "none", expected, `${JSON.stringify(change)} gives ${limit}`);
  }
});
