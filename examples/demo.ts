// An order service, scene by scene. Run it with `deno task demo`; set NATS_URL to use your own server.

import { fileURLToPath } from "node:url";
import { jetstream, type JetStreamManager, jetstreamManager } from "@nats-io/jetstream";
import { Kvm } from "@nats-io/kv";
import { type NatsConnection, nuid, wsconnect } from "@nats-io/nats-core";
import { connect } from "@nats-io/transport-node";
import { z } from "zod";
import { type Msg, MutableMsg, Pipeline, Rejected, SyncPipeline } from "@msgpipe/msgpipe";
import { consume, infoOf, persist, type Runner } from "@msgpipe/msgpipe/jetstream";
import { serve } from "@msgpipe/msgpipe/run";
import { json, map, once, setHeader, tap, text } from "@msgpipe/msgpipe/steps";
import { startServer } from "../scripts/nats_server.ts";

const Order = z.object({ item: z.enum(["tea", "cake"]), qty: z.number().int().positive() });
const CENTS = { tea: 250, cake: 400 };

/** Any function from a message to a message is a step. */
function refuseLarge(msg: Msg): Msg {
  if (msg.data.length > 1024) throw new Rejected(413, "an order is at most 1 KB");
  return msg;
}

const pricing = new Pipeline(
  refuseLarge,
  json(Order),
  map((order) => ({ ...order, cents: order.qty * CENTS[order.item] })),
  setHeader("Priced-By", "demo"),
);
const shouting = new SyncPipeline(text(), map((words) => words.toUpperCase()));

const GOOD = `{"item":"tea","qty":3}`;
const BAD = `{"item":"tea","qty":-1}`;
/** Keeps the demo's subjects and streams apart from anything else on the server. */
const id = `demo${nuid.next().slice(-6)}`;

function refuse(msg: Msg, error: unknown): void {
  const [code, why] = error instanceof Rejected ? [error.code, error.message] : [500, "internal"];
  MutableMsg.fromMsg(msg).respondError(code, why);
}

async function ask(nc: NatsConnection, subject: string, payload: string): Promise<void> {
  const reply = await nc.request(subject, payload, { timeout: 5000 });
  const { headers } = reply;
  const answer = headers?.has("Nats-Service-Error")
    ? `error ${headers.get("Nats-Service-Error-Code")}: ${headers.get("Nats-Service-Error")}`
    : [reply.string(), ...[...headers ?? []].map(([name, value]) => `${name}: ${value}`)].join(
      "  ",
    );
  console.log(`  -> ${payload || "(empty)"}\n  <- ${answer}`);
}

async function inYourLoop(nc: NatsConnection): Promise<void> {
  console.log("\n1. A pipeline in your own for-await loop");
  const sub = nc.subscribe(`${id}.price`);
  const loop = (async () => {
    for await (const msg of sub) {
      try {
        nc.respondMessage(await pricing.transform(msg));
      } catch (error) {
        refuse(msg, error);
      }
    }
  })();
  for (const payload of [GOOD, BAD, "{oops"]) await ask(nc, `${id}.price`, payload);
  await sub.drain();
  await loop;
}

async function inACallback(nc: NatsConnection, transport: string): Promise<void> {
  console.log(`\n2. A sync pipeline in a callback, over ${transport}`);
  const sub = nc.subscribe(`${id}.shout`, {
    callback(error, msg) {
      if (error) return console.error(error);
      const result = shouting.transform(msg);
      if (result.isError) refuse(msg, result.error);
      else msg.respond(result.value.data);
    },
  });
  for (const payload of ["one more tea", ""]) await ask(nc, `${id}.shout`, payload);
  await sub.drain();
}

async function served(nc: NatsConnection): Promise<void> {
  console.log("\n3. The same pipeline under serve, which is the loop");
  await using _runner = serve(nc, pricing, { subject: `${id}.serve`, onError() {} });
  for (const payload of [GOOD, BAD]) await ask(nc, `${id}.serve`, payload);
}

/** Adds a stream, which is deleted when the demo ends. */
async function addStream(jsm: JetStreamManager, name: string, subject: string): Promise<void> {
  await jsm.streams.add({ name, subjects: [subject] });
  cleanUp.defer(async () => void await jsm.streams.delete(name));
}

/** Waits, unless the runner fails. */
function pause(runner: Runner, ms: number): Promise<unknown> {
  return Promise.race([runner.done, new Promise((resolve) => setTimeout(resolve, ms))]);
}

/** Waits until so many messages have succeeded or are dead letters. */
async function ended(runner: Runner, count: number): Promise<void> {
  while (runner.stats.ok + runner.stats.dead < count) await pause(runner, 10);
}

async function fromAStream(nc: NatsConnection): Promise<void> {
  console.log("\n4. From a stream to a stream, with dead letters");
  if (!nc.info?.jetstream) return console.log("  skipped: this server has no JetStream");
  const jsm = await jetstreamManager(nc);
  for (const name of ["orders", "priced", "dead"]) {
    await addStream(jsm, `${id}-${name}`, `${id}.${name}`);
  }
  for (const payload of [GOOD, BAD]) {
    await jetstream(nc).publish(`${id}.orders`, payload);
    console.log(`  -> ${payload}`);
  }

  await using runner = await consume(nc, pricing.pipe(persist(nc, `${id}.priced`)), {
    stream: `${id}-orders`,
    consumer: { durable_name: "pricing" },
    deadLetter: `${id}.dead`,
    onError() {},
  });
  await ended(runner, 2);
  const priced = await jsm.streams.getMessage(`${id}-priced`, { seq: 1 });
  const dead = await jsm.streams.getMessage(`${id}-dead`, { seq: 1 });
  console.log(`  priced stream: ${priced?.string()}`);
  console.log(
    `  dead letter:   ${dead?.string()}  Msgpipe-Error: ${dead?.header.get("Msgpipe-Error")}`,
  );
}

async function throughAnOutage(nc: NatsConnection): Promise<void> {
  console.log("\n5. A dependency goes down, and comes back");
  if (!nc.info?.jetstream) return console.log("  skipped: this server has no JetStream");
  const jsm = await jetstreamManager(nc);
  await addStream(jsm, `${id}-sales`, `${id}.sales`);
  for (let n = 0; n < 200; n++) await jetstream(nc).publish(`${id}.sales`, GOOD);

  let [down, calls] = [true, 0];
  const save = tap(() => {
    calls++;
    if (down) throw new Error("the database is down");
  });
  await using runner = await consume(nc, save, {
    stream: `${id}-sales`,
    consumer: { durable_name: "saving" },
    deadLetter: false,
    outage: true,
    // With no message, it is news of the runner itself.
    onError: (error, msg) => msg || console.log(`  ${(error as Error).message}`),
  });
  await pause(runner, 1500);
  console.log(`  the database is back, after ${calls} calls to it for 200 messages`);
  down = false;
  await ended(runner, 200);
  console.log(`  saved: ${runner.stats.ok}, given up: ${runner.stats.dead}`);
}

async function chargedOnce(nc: NatsConnection): Promise<void> {
  console.log("\n6. Shipping fails twice, and the card is charged once");
  if (!nc.info?.jetstream) return console.log("  skipped: this server has no JetStream");
  await addStream(await jetstreamManager(nc), `${id}-paying`, `${id}.paying`);
  await jetstream(nc).publish(`${id}.paying`, `{"id":"order-1","cents":750}`);
  const store = await new Kvm(nc).create(`${id}-charges`);
  cleanUp.defer(async () => void await store.destroy());

  let charges = 0;
  const paying = new Pipeline(
    json<{ id: string; cents: number }>(),
    once("charge", ({ cents }) => {
      console.log(`  charged ${cents} cents`);
      return { receipt: `receipt-${++charges}` };
    }, { store, key: (order) => order.id }),
    tap((_, msg) => {
      const delivery = infoOf(msg)!.deliveryCount;
      if (delivery < 3) throw new Error(`delivery ${delivery}: the carrier does not answer`);
      console.log(`  delivery ${delivery}: shipped, with ${msg.context.charge.receipt}`);
    }),
  );
  await using runner = await consume(nc, paying, {
    stream: `${id}-paying`,
    consumer: { durable_name: "paying" },
    deadLetter: false,
    backoff: 50,
    onError: (error) => console.log(`  ${(error as Error).message}`),
  });
  await ended(runner, 1);
  console.log(`  charges: ${charges}`);
}

async function withTheCommand(nc: NatsConnection, url: string): Promise<void> {
  console.log("\n7. Dead letters, as the person on call sees them");
  if (!nc.info?.jetstream) return console.log("  skipped: this server has no JetStream");
  if (/^wss?:/.test(url)) return console.log("  skipped: the command needs a nats:// address");
  const jsm = await jetstreamManager(nc);
  const [stream, letters] = [`${id}-shop`, `${id}-letters`];
  for (const name of [stream, letters]) await addStream(jsm, name, `${name}.>`);
  const payloads = [BAD, GOOD, `{"item":"cake","qty":0}`, `{"item":"soup","qty":1}`];
  for (const payload of payloads) await jetstream(nc).publish(`${stream}.new`, payload);
  await using runner = await consume(nc, pricing, {
    stream,
    consumer: { durable_name: "pricing" },
    deadLetter: `${letters}.pricing`,
    onError() {},
  });
  await ended(runner, payloads.length);

  console.log(`$ msgpipe dead ls ${letters}`);
  const command = fileURLToPath(new URL("../cli/main.ts", import.meta.url));
  const args = ["run", "-A", "--quiet", command, "dead", "ls", letters];
  const listing = new Deno.Command(Deno.execPath(), { args, env: { NATS_URL: url } }).spawn();
  if (!(await listing.status).success) Deno.exitCode = 1;
}

const given = Deno.env.get("NATS_URL");
await using server = given ? undefined : await startServer();
const open = (url: string) => (/^wss?:/.test(url) ? wsconnect : connect)({ servers: url });
// A server of your own may have no WebSocket port; NATS_WS_URL names it if it does.
const wsUrl = server?.wsUrl ?? Deno.env.get("NATS_WS_URL") ?? given!;
await using nc = await open(server?.url ?? given!);
await using ws = await open(wsUrl);
// The streams are deleted last: nats-server 2.10 can fail to add one just after it has deleted one.
await using cleanUp = new AsyncDisposableStack();
console.log(`nats-server ${nc.info?.version} at ${nc.getServer()}`);

await inYourLoop(nc);
await inACallback(ws, /^wss?:/.test(wsUrl) ? "WebSocket" : "TCP (NATS_WS_URL is not set)");
await served(nc);
await fromAStream(nc);
await throughAnOutage(nc);
await chargedOnce(nc);
await withTheCommand(nc, server?.url ?? given!);
