/** The cost of steps, against hand-written code and cockatiel. */

import { setImmediate } from "node:timers";
import { connect } from "@nats-io/transport-node";
import * as cockatiel from "cockatiel";
import { type Msg, MutableMsg, Pipeline } from "@msgpipe/msgpipe";
import { json, map, route, timeout } from "@msgpipe/msgpipe/steps";
import { startServer } from "../scripts/nats_server.ts";
import { nanosEach, race, table, verdict } from "./measure.ts";
import { EDITS, type Order, ORDER_1KB } from "./orders.ts";
import { receive } from "./received.ts";

await using server = await startServer();
await using nc = await connect({ servers: server.url });

const COUNT = 5000;
const encoder = new TextEncoder();
/** Holds each result, so that the engine cannot leave the work out. */
export let sink: unknown;

const on = (handle: (m: Msg) => unknown) => async () => {
  const messages = await receive(nc, COUNT, ORDER_1KB);
  return nanosEach(COUNT, async () => {
    for (const m of messages) sink = await handle(m);
  });
};
const encoded = (pipeline: Pipeline) => on(async (m) => (await pipeline.transform(m)).data);

const editing = await race({
  "by hand": on((m) => encoder.encode(JSON.stringify(EDITS[2](EDITS[1](EDITS[0](m.json())))))),
  "json and three maps": encoded(
    new Pipeline(json<Order>(), map(EDITS[0]), map(EDITS[1]), map(EDITS[2])),
  ),
  "parsing in each step": encoded(
    new Pipeline(...EDITS.map((edit) => (m: MutableMsg) => {
      m.data = encoder.encode(JSON.stringify(edit(m.json())));
      return m;
    })),
  ),
}, 15);
const ours = editing["json and three maps"];
table(`3 steps that edit ${ORDER_1KB.length} bytes of JSON`, editing);
verdict("against by hand", ours / editing["by hand"], { atMost: 1.2 });
verdict("speed-up over parsing in each", editing["parsing in each step"] / ours, { atLeast: 2 });

const work = (m: Msg) => Promise.resolve(m);
const theirTimeout = cockatiel.timeout(1000, cockatiel.TimeoutStrategy.Aggressive);
const timed = timeout(work, 1000);
const wrapped = await race({
  "timeout": on(timed),
  "cockatiel's timeout": on((m) => theirTimeout.execute(() => work(m))),
}, 21);
table("timeout around an async step that succeeds at once", wrapped);
verdict("timeout", wrapped.timeout / wrapped["cockatiel's timeout"], { atMost: 0.25 });

const waits = (m: Msg) => new Promise<Msg>((resolve) => setImmediate(resolve, m));
const timedWait = timeout(waits, 1000);
/** Runs `width` messages at a time. */
const overlapping = (width: number, handle: (m: Msg) => unknown) => async () => {
  const queue = (await receive(nc, COUNT, ORDER_1KB)).values();
  const caller = async () => {
    for (const m of queue) sink = await handle(m);
  };
  return nanosEach(COUNT, () => Promise.all(Array.from({ length: width }, caller)));
};
const waiting = await race({
  bare: overlapping(100, waits),
  ours: overlapping(100, timedWait),
  theirs: overlapping(100, (m) => theirTimeout.execute(() => waits(m))),
}, 15);
const [added, theyAdded] = [waiting.ours - waiting.bare, waiting.theirs - waiting.bare];
table("Cost added to a step that waits for the event loop, 100 at a time", {
  "timeout": added,
  "cockatiel's timeout": theyAdded,
});
verdict("timeout", added / theyAdded, { atMost: 0.25 });

function routing(count: number) {
  const patterns = Array.from(
    { length: count },
    (_, i) => i % 2 ? `shop${i}.:region.*` : `shop${i}.eu.>`,
  );
  const step = route(Object.fromEntries(patterns.map((pattern) => [pattern, (m: Msg) => m])));
  const sources = Array.from(
    { length: 50_000 },
    (_, i) => ({ subject: `shop${i % count}.eu.new`, data: ORDER_1KB }),
  );
  return () =>
    nanosEach(sources.length, () => {
      for (const source of sources) sink = step(new MutableMsg(source));
    });
}
const routes = await race({ "10 routes": routing(10), "1,000 routes": routing(1000) }, 15);
table("route, with every route in use", routes);
verdict("1,000 against 10", routes["1,000 routes"] / routes["10 routes"], { atMost: 1.5 });
