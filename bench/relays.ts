/** Ways to do one job: stream in, edit the JSON, confirmed write, ack. They run on any runtime. */

import { jetstream, type JsMsg } from "@nats-io/jetstream";
import { createInbox, type Msg, MsgHdrsImpl, type NatsConnection } from "@nats-io/nats-core";
import { Pipeline } from "@msgpipe/msgpipe";
import { consume, persist } from "@msgpipe/msgpipe/jetstream";
import { json, map } from "@msgpipe/msgpipe/steps";
import { EDITS, type Order } from "./orders.ts";

const IN_FLIGHT = 256;
const [edit] = EDITS;

/** Relays `count` messages from consumer `c` of stream IN to the subject `out`. */
export type Relay = (nc: NatsConnection, count: number) => Promise<void>;

const write = (js: ReturnType<typeof jetstream>, m: JsMsg) =>
  js.publish("out", JSON.stringify(edit(m.json())), { msgID: `IN.${m.seq}` }).then(() => m.ack());

export const usual: Relay = async (nc, count) => {
  const js = jetstream(nc);
  for await (const m of await (await js.consumers.get("IN", "c")).consume()) {
    await write(js, m);
    if (--count === 0) break;
  }
};

export const tuned: Relay = async (nc, count) => {
  const js = jetstream(nc);
  let inFlight = 0;
  let wake = () => {};
  const oneEnds = () => new Promise<void>((resolve) => wake = resolve);
  for await (
    const m of await (await js.consumers.get("IN", "c")).consume({ max_messages: 2 * IN_FLIGHT })
  ) {
    write(js, m).then(() => (inFlight--, wake()));
    if (++inFlight === IN_FLIGHT) await oneEnds();
    if (--count === 0) break;
  }
  while (inFlight > 0) await oneEnds();
};

export const msgpipe: Relay = async (nc, count) => {
  const pipeline = new Pipeline(json<Order>(), map(edit), persist(nc, "out"));
  const runner = await consume(nc, pipeline, {
    stream: "IN",
    consumer: "c",
    deadLetter: false,
    concurrency: IN_FLIGHT,
  });
  while (runner.stats.ok < count) await new Promise((resolve) => setTimeout(resolve, 2));
  await runner.stop();
};

/** The ceiling: the protocol's calls alone, with no timeout, keep-alive or handling of failure. */
export const raw: Relay = (nc, count) =>
  new Promise((resolve) => {
    const [deliveries, confirmations] = [createInbox(), createInbox()];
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
          reply: `${confirmations}.${sent}`,
        });
      },
    });
    nc.subscribe(`${confirmations}.*`, {
      callback(_, reply) {
        const id = Number(reply.subject.slice(confirmations.length + 1));
        if (reply.json<{ seq: number }>().seq) waiting.get(id)!.respond("+ACK");
        waiting.delete(id);
        if (++acked === count) resolve();
        else if (acked % (IN_FLIGHT / 2) === 0) pull(IN_FLIGHT / 2);
      },
    });
    pull(2 * IN_FLIGHT);
  });
