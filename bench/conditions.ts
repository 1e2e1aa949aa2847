/** The relay beyond peak throughput: its delay, larger payloads, and a distant server. */

import { connect } from "@nats-io/transport-node";
import { background } from "../scripts/commands.ts";
import { startServer } from "../scripts/nats_server.ts";
import { pause, perSecond, race, table, verdict } from "./measure.ts";
import { type Order, ORDER_100KB, ORDER_1KB, ORDER_SMALL } from "./orders.ts";
import { msgpipe, msgpipeWith, type Relay, timeRelay, tuned } from "./relays.ts";
import { here } from "./runtimes.ts";
import { fillStream } from "./streams.ts";

await using server = await startServer();
await using nc = await connect({ servers: server.url });
const both = { "tuned by hand": tuned, "consume and persist": msgpipe };

async function rates(
  title: string,
  relays: Record<string, Relay>,
  { count = 40_000, payload = ORDER_SMALL, url = server.url, rounds = 3 },
): Promise<Record<string, number>> {
  const streams = await fillStream(nc, count, { payload });
  const contenders = Object.entries(relays)
    .map(([name, relay]) => [name, () => timeRelay(relay, url, streams, { count })]);
  const result = perSecond<string>(await race(Object.fromEntries(contenders), rounds));
  table(title, result, "a second");
  return result;
}

const peak = (await rates("The relay, on 133 bytes", both, {}))["consume and persist"];
await rates("The relay, on 1 KB", both, { payload: ORDER_1KB, count: 20_000 });
const large = await rates("The relay, on 100 KB", both, {
  payload: ORDER_100KB,
  count: 500,
  rounds: 15,
});
verdict("against tuned", large["consume and persist"] / large["tuned by hand"], { atLeast: 1 });

{
  const args = ["run", "-A", here("distant.ts"), server.url];
  await using proxy = background(Deno.execPath(), { args, stdout: "piped" });
  const { value } = await proxy.child.stdout.pipeThrough(new TextDecoderStream()).getReader()
    .read();
  const relays = { ...both, "with prefetch: 8192": msgpipeWith({ prefetch: 8192 }) };
  const far = await rates("The relay, with a round trip of 20 ms", relays, { url: value!.trim() });
  const share = far["consume and persist"] / far["with prefetch: 8192"];
  verdict("the default window against a huge one", share, { atLeast: 0.95 });
}

/** Microseconds from each publish to its confirmed output, in rising order, over four seconds. */
async function delays(relay: Relay, rate: number): Promise<number[]> {
  const count = Math.round(rate * 4);
  const streams = await fillStream(nc, 0);
  const taken: number[] = [];
  const confirmed = (order: Order) =>
    taken.push((performance.now() - (order as Order & { at: number }).at) * 1000);
  const order = JSON.parse(new TextDecoder().decode(ORDER_SMALL));
  const relaying = timeRelay(relay, server.url, streams, { count, confirmed });
  await pause(500);
  for (let sent = 0, start = performance.now(); sent < count; await pause(1)) {
    const due = Math.min(count, (performance.now() - start) * rate / 1000);
    for (; sent < due; sent++) {
      nc.publish("in", JSON.stringify({ ...order, at: performance.now() }));
    }
  }
  await relaying;
  return taken.sort((a, b) => a - b);
}

for (const [part, rate] of [["a tenth", peak / 10], ["half", peak / 2]] as const) {
  const figures: Record<string, number> = {};
  for (const [name, relay] of Object.entries(both)) {
    const taken = await delays(relay, rate);
    figures[`${name}, median`] = taken[taken.length >> 1];
    figures[`${name}, 99th`] = taken[Math.floor(taken.length * 0.99)];
  }
  table(
    `From publish to confirmed output, at ${part} of the peak (${Math.round(rate)})`,
    figures,
    "µs",
  );
}
