/** Streamed replies: chunks a second, the wait for the first, and memory under a stalled reader. */

import { connect } from "@nats-io/transport-node";
import { z } from "zod";
import { client, contract, implement } from "@msgpipe/msgpipe/contract";
import { serve } from "@msgpipe/msgpipe/run";
import { map } from "@msgpipe/msgpipe/steps";
import { startServer } from "../scripts/nats_server.ts";
import { nanosEach, pause, perSecond, race, table, verdict } from "./measure.ts";

const CHUNKS = 30_000;
const Token = z.object({ index: z.number(), text: z.string() });
const tokenAt = (index: number) => ({ index, text: "a few words" });
const chat = contract({
  tokens: { input: z.number(), yields: Token },
  token: { input: z.number(), output: Token },
});

await using server = await startServer();
await using service = await connect({ servers: server.url });
await using caller = await connect({ servers: server.url });
let made = 0;
const handlers = implement(chat, {
  tokens: map(async function* (count) {
    for (made = 0; made < count; made++) yield tokenAt(made);
  }),
  token: map(tokenAt),
});
await using _ = serve(service, handlers, { subject: chat.subjects });
service.subscribe("bare", {
  callback(_, msg) {
    for (let index = 0; index < CHUNKS; index++) msg.respond(JSON.stringify(tokenAt(index)));
    msg.respond();
  },
});
await service.flush();
const api = client(caller, chat);

function requireAll(last: { index: number } | undefined): void {
  if (last?.index !== CHUNKS - 1) throw new Error(`it ended at chunk ${last?.index}`);
}

const rates = perSecond(
  await race({
    "a publish loop, and requestMany": () =>
      nanosEach(CHUNKS, async () => {
        let last;
        const options = { strategy: "sentinel", maxWait: 30_000 } as const;
        for await (const msg of await caller.requestMany("bare", "", options)) {
          if (msg.data.length > 0) last = msg.json<{ index: number }>();
        }
        requireAll(last);
      }),
    "yields, and api.stream": () =>
      nanosEach(CHUNKS, async () => {
        let last;
        for await (const token of api.stream("tokens", CHUNKS)) last = token;
        requireAll(last);
      }),
  }, 11),
);
table("Chunks of a streamed reply", rates, "a second");
const ratio = rates["yields, and api.stream"] / rates["a publish loop, and requestMany"];
verdict("against the bare loop", ratio, { atLeast: 0.8 });

/** The time that `work` takes, once nothing is left on its way from the round before. */
async function waitFor(work: () => unknown): Promise<number> {
  await service.flush();
  await caller.flush();
  return nanosEach(1, work);
}

/** The time to the first chunk. The rest is read outside that time. */
async function firstOf(count: number): Promise<number> {
  const tokens = api.stream("tokens", count);
  const nanos = await waitFor(() => tokens.next());
  await Array.fromAsync(tokens);
  return nanos;
}
const waits = await race({
  "a plain call": () => waitFor(() => api.call("token", 0)),
  "the first chunk of 1": () => firstOf(1),
  "the first chunk of 100": () => firstOf(100),
}, 801);
table("The wait for an answer", waits);
for (const name of ["the first chunk of 1", "the first chunk of 100"] as const) {
  verdict(name, waits[name] / waits["a plain call"], { atMost: 1.2 });
}

/** What both sides still use, in kilobytes. `main.ts` runs this file with `gc` exposed. */
async function retainedAfter(ms: number): Promise<number> {
  await pause(ms);
  const { gc } = globalThis as unknown as { gc(): void };
  // Buffers are freed a collection late.
  gc();
  gc();
  const { heapUsed, external } = Deno.memoryUsage();
  return (heapUsed + external) / 1024;
}
const endless = api.stream("tokens", Number.MAX_SAFE_INTEGER);
await endless.next();
const sizes = { "after 1 s": await retainedAfter(1000), "after 11 s": await retainedAfter(10_000) };
table("Memory of both sides, with a stalled reader and an endless generator", sizes, "KB");
verdict("growth", sizes["after 11 s"] / sizes["after 1 s"], { atMost: 1.1 });
verdict("chunks made ahead of the reader", made, { atMost: 1024 }, "");
await endless.return();
