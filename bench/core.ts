/** The cost of the core, on messages from a real server that nothing has decoded yet. */

import { connect } from "@nats-io/transport-node";
import compose from "koa-compose";
import { type Msg, MutableMsg, Pipeline } from "@msgpipe/msgpipe";
import { CORE_BUDGET_BYTES, coreSize } from "../scripts/bundle.ts";
import { startServer } from "../scripts/nats_server.ts";
import { nanosEach, race, table, verdict } from "./measure.ts";
import { receive } from "./received.ts";

await using server = await startServer();
await using nc = await connect({ servers: server.url });

const COUNT = 20_000;
const payload = new Uint8Array(120).fill(120);
/** Holds each result, so that the engine cannot leave the work out. */
export let sink: unknown;

// Each contender has its own loop, so that the engine optimises each on its own. `held` is how many
// messages are received before it starts on them.
const on = (loop: (messages: Msg[]) => Promise<void>, held = COUNT) => async () => {
  let nanos = 0;
  for (let done = 0; done < COUNT; done += held) {
    const messages = await receive(nc, held, payload);
    nanos += await nanosEach(COUNT, () => loop(messages));
  }
  return nanos;
};

const pass: ((m: Msg) => Msg)[] = [(m) => m, (m) => m, (m) => m, (m) => m, (m) => m];
const passing = new Pipeline(...pass);
const koa = compose(pass.map((step) => (context: { m: Msg }, next: () => Promise<void>) => {
  context.m = step(context.m);
  return next();
}));

const through = await race({
  "a loop and one await": on(async (messages) => {
    for (let m of messages) {
      for (const step of pass) m = step(m);
      sink = await m;
    }
  }),
  "Pipeline": on(async (messages) => {
    for (const m of messages) sink = await passing.transform(m);
  }),
  "koa-compose": on(async (messages) => {
    for (const m of messages) await koa(sink = { m });
  }),
  "an await after each step": on(async (messages) => {
    for (let m of messages) {
      for (const step of pass) m = await step(m);
      sink = m;
    }
  }),
}, 31);
table("5 pass-through steps", through);
verdict("Pipeline / loop", through.Pipeline / through["a loop and one await"], { atMost: 1.3 });

const lazy = new Pipeline(...pass.map(() => (m: Msg): Msg => {
  const copy = MutableMsg.fromMsg(m);
  copy.data = payload;
  return copy;
}));
const eager = pass.map(() => (m: Msg): Msg => {
  const { subject, reply, sid, data, headers, publisher } = m as MutableMsg;
  const copy = { subject, reply, sid, data, headers, publisher };
  copy.data = payload;
  return copy as MutableMsg;
});

// With many held, a loop also pays for the garbage collector's moving those that still wait.
for (const held of [COUNT, 200]) {
  const copying = await race({
    "copy every field, await each step": on(async (messages) => {
      for (let m of messages) {
        for (const step of eager) m = await step(m);
        sink = m;
      }
    }, held),
    "Pipeline": on(async (messages) => {
      for (const m of messages) sink = await lazy.transform(m);
    }, held),
  }, 15);
  table(`5 steps that copy the message and set data, ${held} messages held`, copying);
  verdict("speed-up", copying["copy every field, await each step"] / copying.Pipeline, {
    atLeast: 10,
  });
}

console.log("\nSize");
verdict("mod.ts, minified and gzipped", await coreSize(), { atMost: CORE_BUDGET_BYTES }, " bytes");
