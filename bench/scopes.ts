/** A thousand tenants share a worker. How fast do the healthy ones go when ten are down? */

import { connect } from "@nats-io/transport-node";
import type { MutableMsg } from "@msgpipe/msgpipe";
import { consume } from "@msgpipe/msgpipe/jetstream";
import { tap } from "@msgpipe/msgpipe/steps";
import { startServer } from "../scripts/nats_server.ts";
import { nanosEach, pause, perSecond, race, table, verdict } from "./measure.ts";
import { fillStream } from "./streams.ts";

const SCOPES = 1000;
const DOWN = 10;
const COUNT = 30_000;
const CALL_MS = 5;
const TIMEOUT_MS = 100;

await using server = await startServer();
await using nc = await connect({ servers: server.url });
const streams = await fillStream(nc, COUNT, { subjectOf: (n) => `in.${n % SCOPES}` });

class Down extends Error {}
const scope = (msg: MutableMsg) => Number(msg.subject.slice("in.".length));

/** The time for each healthy message, from the start, so that finding the outages counts too. */
async function run(down: number, failsAfterMs = 0): Promise<number> {
  await streams.reset();
  const call = tap(async (_, msg) => {
    if (scope(msg) >= down) return await pause(CALL_MS);
    if (failsAfterMs) await pause(failsAfterMs);
    throw new Down();
  });
  await using runner = await consume(nc, call, {
    stream: "IN",
    consumer: "c",
    deadLetter: false,
    concurrency: 128,
    outage: { scope, isDown: (error) => error instanceof Down },
    onError() {},
  });
  const healthy = COUNT / SCOPES * (SCOPES - down);
  const nanos = await nanosEach(healthy, async () => {
    while (runner.stats.ok < healthy) await pause(2);
  });
  const { scopesDown, dead } = runner.stats;
  if (scopesDown !== down || dead > 0) throw new Error(`${scopesDown} are down, and ${dead} dead`);
  return nanos;
}

const nanos = await race({
  "none is down": () => run(0),
  "ten refuse at once": () => run(DOWN),
  "ten time out after 100 ms": () => run(DOWN, TIMEOUT_MS),
}, 3);
table("1,000 scopes, calls of 5 ms, 128 at once: the healthy ones", perSecond(nanos), "msg/s");
for (const name of ["ten refuse at once", "ten time out after 100 ms"] as const) {
  verdict(name, nanos["none is down"] / nanos[name], { atLeast: 0.9 });
}
