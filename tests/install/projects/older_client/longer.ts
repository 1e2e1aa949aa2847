// Gives an older client's connection, messages, headers and bucket to all that takes one.

import { connect, headers, type Msg } from "nats";
import { MutableMsg, Pipeline } from "@msgpipe/msgpipe";
import { client, contract, implement } from "@msgpipe/msgpipe/contract";
import { endpoint, run, serve, supervise } from "@msgpipe/msgpipe/run";
import { json, map, once, publish, request, tap } from "@msgpipe/msgpipe/steps";

const nc = await connect({ servers: process.env.NATS_URL });
const WAIT = { timeout: 10_000 };

/** A step that is written with the older client's types. */
function copy(msg: Msg): Msg {
  return MutableMsg.fromMsg(msg);
}

const store = await nc.jetstream().views.kv("results");
const double = new Pipeline(
  copy,
  json<number>(),
  once("doubled", (n) => n * 2, { store, key: (n) => n }),
  map((_, msg) => msg.context.doubled),
);
const service = await nc.services.add({ name: "maths", version: "1.0.0" });
const doubling = endpoint(nc, double);
service.addEndpoint("double", doubling.handler);

const copies = nc.subscribe("copies", { max: 1 });
const relay = new Pipeline(request(nc, "double"), publish(nc, "copies"));
const reply = tap((_, msg) => {
  const mine = headers();
  mine.set("Whose", "mine");
  msg.respond("", { headers: mine });
});
const pings = contract({ ping: { output: null } });
let pinged = 0;
const runners = [
  doubling,
  serve(nc, relay, { subject: "relay" }),
  serve(nc, reply, { subject: "reply" }),
  serve(nc, implement(pings, { ping: tap(() => void pinged++) }), { subject: pings.subjects }),
];

const relayed = await nc.request("relay", "21", WAIT);
let copied = "";
await run(copies, tap((_, msg) => void (copied = msg.string()))).done;
const replied = await nc.request("reply", "", WAIT);
await client(nc, pings).call("ping");

console.log(relayed.string(), copied, replied.headers?.get("Whose"), pinged);
await supervise(runners, { nc }).stop();
