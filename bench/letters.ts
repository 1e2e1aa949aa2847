/** Lists dead letters and sends them back, beside a plain consumer and the released `redrive`. */

import { jetstream, jetstreamManager } from "@nats-io/jetstream";
import { headers } from "@nats-io/nats-core";
import { connect } from "@nats-io/transport-node";
import { deadLetters, redrive } from "@msgpipe/msgpipe/jetstream";
import { startServer } from "../scripts/nats_server.ts";
import { nanosEach, race, table, verdict } from "./measure.ts";
import { ORDER_SMALL } from "./orders.ts";
import { importReleased } from "./released.ts";
import { recreateStream } from "./streams.ts";

const LISTED = 100_000;
/** A round of the released `redrive` takes seconds even at this size. Set LETTERS for another. */
const SENT = Number(Deno.env.get("LETTERS") ?? 10_000);

const released = await importReleased<{ redrive: typeof redrive }>("src/jetstream/mod.ts");
await using server = await startServer();
await using nc = await connect({ servers: server.url });
const jsm = await jetstreamManager(nc, { timeout: 60_000 });

/** Starts afresh, with `count` letters in DEAD for the consumer `c` of an empty stream IN. */
async function fill(count: number): Promise<void> {
  for (const name of ["IN", "DEAD"]) await recreateStream(jsm, name, name.toLowerCase());
  await jsm.consumers.add("IN", { durable_name: "c", ack_policy: "explicit" });
  for (let i = 1; i <= count; i++) {
    const deadLetter = headers();
    const fields = { Version: 1, Subject: "in", Stream: "IN", Consumer: "c", Sequence: i };
    const failure = { Deliveries: 5, Step: "save", Error: "the database is down" };
    for (const [name, value] of Object.entries({ ...fields, ...failure })) {
      deadLetter.set(`Msgpipe-${name}`, `${value}`);
    }
    deadLetter.set("Order", `${i}`);
    if (i % 2000 && i < count) nc.publish("dead", ORDER_SMALL, { headers: deadLetter });
    else await nc.request("dead", ORDER_SMALL, { headers: deadLetter, timeout: 60_000 });
  }
}

/** Reads a stream with the client's ordered consumer, and checks the count and the order. */
async function consumeAll(stream: string, count: number): Promise<void> {
  let seen = 0;
  for await (const msg of await (await jetstream(nc).consumers.get(stream)).consume()) {
    if (msg.headers!.get("Order") !== `${++seen}`) throw new Error(`${seen} is out of order`);
    if (msg.info.pending === 0) break;
  }
  if (seen !== count) throw new Error(`${stream} holds ${seen} messages, not ${count}`);
}

async function list(each: (seen: number) => void = () => {}): Promise<void> {
  let seen = 0;
  for await (const deadLetter of deadLetters(nc, { stream: "DEAD" })) {
    if (deadLetter.headers.get("Order") !== `${++seen}`) throw new Error(`${seen} is out of order`);
    each(seen);
  }
  if (seen !== LISTED) throw new Error(`listed ${seen} letters`);
}

const perSecond = (nanos: Record<string, number>) =>
  Object.fromEntries(Object.entries(nanos).map(([name, each]) => [name, 1e9 / each]));

await fill(LISTED);
const listing = await race({
  "the client's ordered consumer": () => nanosEach(LISTED, () => consumeAll("DEAD", LISTED)),
  deadLetters: () => nanosEach(LISTED, list),
}, 3);
const oneByOne = await nanosEach(
  LISTED,
  () => released.redrive(nc, { stream: "DEAD", filter: () => false }),
);
table(
  "Listing 100,000 letters",
  perSecond({ ...listing, "0.1.0's redrive, sending none": oneByOne }),
  "a second",
);
verdict("against a consumer", listing["the client's ordered consumer"] / listing.deadLetters, {
  atLeast: 0.8,
});

const retained: number[] = [];
await list((seen) => {
  if (seen !== LISTED / 10 && seen !== LISTED) return;
  (globalThis as unknown as { gc(): void }).gc();
  retained.push(Deno.memoryUsage().heapUsed / 1024);
});
table(
  "The heap while listing",
  { "after 10,000": retained[0], "after 100,000": retained[1] },
  "KB",
);
verdict("growth", retained[1] / retained[0], { atMost: 1.1 });

const sendWith = (send: typeof redrive) => async () => {
  await fill(SENT);
  const nanos = await nanosEach(SENT, () => send(nc, { stream: "DEAD" }));
  await consumeAll("IN", SENT);
  if ((await jsm.streams.info("DEAD")).state.messages) throw new Error("some letters stayed");
  return nanos;
};
const sending = await race({
  "0.1.0's redrive": sendWith(released.redrive),
  redrive: sendWith(redrive),
}, 3);
table(`Sending ${SENT.toLocaleString("en")} letters back in order`, perSecond(sending), "a second");
verdict("against 0.1.0", sending["0.1.0's redrive"] / sending.redrive, { atLeast: 5 });
