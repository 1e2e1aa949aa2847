/** Ways to do one job: stream in, edit the JSON, confirmed write, ack. They run on any runtime. */

import { Kvm } from "@nats-io/kv";
import { jetstream, type JsMsg } from "@nats-io/jetstream";
import { createInbox, type Msg, MsgHdrsImpl, type NatsConnection } from "@nats-io/nats-core";
import { connect } from "@nats-io/transport-node";
import { Pipeline } from "@msgpipe/msgpipe";
import { consume, type ConsumeOptions, persist } from "@msgpipe/msgpipe/jetstream";
import { json, map, tap } from "@msgpipe/msgpipe/steps";
import { EDITS, type Order } from "./orders.ts";
import { requireWritten, type Streams } from "./streams.ts";

const IN_FLIGHT = 256;

let first: (() => void) | undefined;

/** Has `callback` called once, when any relay next edits a message. */
export function onFirstMessage(callback: () => void): void {
  first = callback;
}

function edit(order: Order): Order {
  first?.();
  first = undefined;
  return EDITS[0](order);
}

/** What a relay is told, beside its connection. */
export interface Run {
  count: number;
  /** Called as each output is confirmed, with the order that was relayed. */
  confirmed?: (order: Order) => void;
  /** Starts the clock anew, for a contender that is slow to start. */
  restartClock(): void;
}

/**
 * Relays `count` messages from consumer `c` of stream IN to the subject `out`. It may resolve to a
 * function that shuts it down, which is not timed.
 */
export type Relay = (nc: NatsConnection, run: Run) => Promise<void | (() => Promise<unknown>)>;

const write = (js: ReturnType<typeof jetstream>, m: JsMsg) =>
  js.publish("out", JSON.stringify(edit(m.json())), { msgID: `IN.${m.seq}` }).then(() => m.ack());

export const usual: Relay = async (nc, { count }) => {
  const js = jetstream(nc);
  for await (const m of await (await js.consumers.get("IN", "c")).consume()) {
    await write(js, m);
    if (--count === 0) break;
  }
};

export const tuned: Relay = async (nc, { count, confirmed }) => {
  const js = jetstream(nc);
  let inFlight = 0;
  let wake = () => {};
  const oneEnds = () => new Promise<void>((resolve) => wake = resolve);
  for await (
    const m of await (await js.consumers.get("IN", "c")).consume({ max_messages: 2 * IN_FLIGHT })
  ) {
    write(js, m).then(() => (confirmed?.(m.json()), inFlight--, wake()));
    if (++inFlight === IN_FLIGHT) await oneEnds();
    if (--count === 0) break;
  }
  while (inFlight > 0) await oneEnds();
};

export const msgpipeWith = (options: Partial<ConsumeOptions>): Relay => async (nc, run) => {
  let left = run.count;
  let lastBegins: () => void;
  const lastHasBegun = new Promise<void>((resolve) => lastBegins = resolve);
  const editing = map((order: Order) => {
    if (--left === 0) lastBegins();
    return edit(order);
  });
  const pipeline = new Pipeline(json<Order>(), editing, persist(nc, "out"));
  const runner = await consume(nc, run.confirmed ? pipeline.pipe(tap(run.confirmed)) : pipeline, {
    stream: "IN",
    consumer: "c",
    deadLetter: false,
    concurrency: IN_FLIGHT,
    ...options,
  });
  // To poll all along would add the cost of a timer to our processor time.
  await lastHasBegun;
  while (runner.stats.ok < run.count) await new Promise((resolve) => setTimeout(resolve, 1));
  return () => runner.stop();
};

export const msgpipe: Relay = msgpipeWith({});

/** Each subject is a key. */
export const ordered: Relay = async (nc, run) => {
  const store = await new Kvm(nc).create("leases");
  return await msgpipeWith({ ordered: { store }, key: (msg) => msg.subject })(nc, run);
};

/**
 * The ceiling: the protocol's calls alone, with no timeout, keep-alive or handling of failure. It
 * keeps up to `window` messages in flight.
 */
export const raw = (window: number): Relay => (nc, { count }) =>
  new Promise((resolve) => {
    const [deliveries, confirmedAcks] = [createInbox(), createInbox()];
    const waiting = new Map<number, Msg>();
    const pull = (batch: number) =>
      nc.publish("$JS.API.CONSUMER.MSG.NEXT.IN.c", `{"batch":${batch}}`, { reply: deliveries });
    let [sent, acked] = [0, 0];
    nc.subscribe(deliveries, {
      callback(_, m) {
        const headers = new MsgHdrsImpl();
        headers.headers.set("Nats-Msg-Id", [`IN.${m.reply!.split(".")[5]}`]);
        waiting.set(++sent, m);
        nc.publish("out", JSON.stringify(edit(m.json())), {
          headers,
          reply: `${confirmedAcks}.${sent}`,
        });
      },
    });
    nc.subscribe(`${confirmedAcks}.*`, {
      callback(_, reply) {
        const id = Number(reply.subject.slice(confirmedAcks.length + 1));
        if (reply.json<{ seq: number }>().seq) waiting.get(id)!.respond("+ACK");
        waiting.delete(id);
        if (++acked === count) resolve();
        else if (acked % (IN_FLIGHT / 2) === 0) pull(IN_FLIGHT / 2);
      },
    });
    pull(window);
  });

/** Nanoseconds for each message of one run, on a connection of its own. */
export async function timeRelay(
  relay: Relay,
  servers: string | undefined,
  streams: Streams,
  run: Omit<Run, "restartClock">,
): Promise<number> {
  await streams.reset();
  const nc = await connect({ servers, noAsyncTraces: relay !== usual });
  let start = performance.now();
  const shutDown = await relay(nc, { ...run, restartClock: () => start = performance.now() });
  await nc.flush();
  const nanos = (performance.now() - start) * 1e6 / run.count;
  await shutDown?.();
  await nc.close();
  await requireWritten(streams, run.count);
  return nanos;
}
