// One endpoint dies while the others go on. Run it with `deno task demo:webhooks`.

import { fileURLToPath } from "node:url";
import { jetstream } from "@nats-io/jetstream";
import { connect } from "@nats-io/transport-node";
import { startServer } from "../../scripts/nats_server.ts";
import { Customer } from "./customer.ts";
import { createStreams, publish, startSender } from "./sender.ts";

/** Far more than the 1,000 unacked messages that a partition may hold. */
const EVENTS_FOR_ACME = 3000;
/** Each of the others gets one in so many of those events. */
const EVERY = 50;
/** elm and larch are in the same partition as acme. */
const OTHERS = ["birch", "cedar", "elm", "fir", "hazel", "larch", "maple", "oak"];
const STATUS = ["status", "HOOKS", "sender", "--ordered", "hooks"];

await using server = await startServer();
await using nc = await connect({ servers: server.url });
await using cleanUp = new AsyncDisposableStack();
const customers = Object.fromEntries(
  ["acme", ...OTHERS].map((id) => [id, cleanUp.use(new Customer())]),
);
const { acme, birch, cedar } = customers;
const mail: string[] = [];

await createStreams(nc);
await using sender = await startSender(nc, {
  find: (id) => Promise.resolve(customers[id]),
  tellOwner: (id, text) => Promise.resolve(void mail.push(`Mail to ${id}: ${text}`)),
});
// The sender logs each failure with its stack. Here one line is enough.
console.error = (_format, line, error = "") => console.log(`  [log] ${line} ${error}`.trimEnd());

const js = jetstream(nc);
const send = (endpoint: string, number: number) =>
  publish(js, endpoint, { id: `evt_${number}`, type: "invoice.paid", data: { number } });

async function until(isDone: () => unknown): Promise<void> {
  while (!isDone()) {
    if (sender.stats.state === "failed") await sender.done;
    await new Promise((wake) => setTimeout(wake, 20));
  }
}

async function msgpipe(...words: string[]): Promise<void> {
  console.log(`\n$ msgpipe ${words.join(" ")}`);
  const command = fileURLToPath(new URL("../../cli/main.ts", import.meta.url));
  const args = ["run", "-A", "--quiet", command, ...words, "--server", server.url];
  const { success } = await new Deno.Command(Deno.execPath(), { args }).spawn().status;
  if (!success) throw new Error("the command failed");
}

/** Compares what a customer has accepted with the events that were sent, one in every `step`. */
function orderOf({ accepted }: Customer, step: number): string {
  const isInOrder = accepted.every((id, at) => id === `evt_${(at + 1) * step}`);
  return isInOrder ? "each once and in order" : "OUT OF ORDER";
}

console.log(`1. acme's endpoint answers 500, while ${EVENTS_FOR_ACME} events are sent to it`);
acme.refusal = { status: 500 };
for (let number = 1; number <= EVENTS_FOR_ACME; number++) {
  await send("acme", number);
  if (number % EVERY === 0) await Promise.all(OTHERS.map((id) => send(id, number)));
}
await until(() => OTHERS.every((id) => customers[id].accepted.length >= EVENTS_FOR_ACME / EVERY));
await until(() => acme.refusedAt.length >= 2 && sender.stats.parkedMessages === EVENTS_FOR_ACME);
for (const id of OTHERS) {
  const customer = customers[id];
  console.log(`  ${id} has its ${customer.accepted.length} events, ${orderOf(customer, EVERY)}`);
}
console.log(`  acme has ${acme.accepted.length}, and ${sender.stats.parkedMessages} are parked`);
await msgpipe(...STATUS);

console.log("\n2. acme's endpoint is back, and need not wait for its next attempt");
acme.refusal = undefined;
await msgpipe(...STATUS, "--key", "acme", "--retry-now");
await until(() => acme.accepted.length >= EVENTS_FOR_ACME && sender.stats.parkedKeys === 0);
console.log(`\n  acme has its ${acme.accepted.length} events, ${orderOf(acme, 1)}`);

console.log("\n3. birch answers 429, with Retry-After: 2");
birch.refusal = { status: 429, headers: { "Retry-After": "2" } };
await send("birch", 9001);
await until(() => birch.refusedAt.length > 0);
birch.refusal = undefined;
await until(() => birch.accepted.includes("evt_9001"));
const waitedMs = performance.now() - birch.refusedAt[0];
console.log(`  birch got evt_9001 after ${(waitedMs / 1000).toFixed(1)} s`);

console.log("\n4. cedar answers 410, so its event is given up at once, and its owner is told");
cedar.refusal = { status: 410 };
await send("cedar", 9002);
await until(() => mail.length > 0);
console.log(`  ${mail[0]}`);
await msgpipe("dead", "ls", "DEAD", "--letters", "--contains", "evt_9002");
