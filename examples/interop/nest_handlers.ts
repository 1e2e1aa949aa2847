// Takes over two handlers of a NestJS microservice. Its clients and other handlers stay as they are.

import process from "node:process";
import { connect } from "@nats-io/transport-node";
import { z } from "zod";
import { type MutableMsg, Pipeline, type PipelineFn, Rejected } from "@msgpipe/msgpipe";
import { serve } from "@msgpipe/msgpipe/run";
import { json, map, publish, recover, route } from "@msgpipe/msgpipe/steps";

const { NATS_URL = "nats://127.0.0.1:4222" } = process.env;

/** Nest sends `{ pattern, data, id }`, and a handler wants only the data. */
const unwrap = new Pipeline(
  json(z.object({ pattern: z.unknown(), data: z.unknown() })),
  map((packet) => packet.data ?? null),
);

/** In place of `@MessagePattern`: answers `send` with `{ response }`, or fails it with `{ err }`. */
function messagePattern(handler: PipelineFn<MutableMsg, MutableMsg>) {
  const answer = new Pipeline(unwrap, handler, map((response) => ({ response, isDisposed: true })));
  return recover(answer, (error, msg) => {
    const known = error instanceof Rejected;
    if (!known) console.error(error);
    const { code, message } = known ? error : { code: 500, message: "Internal server error" };
    msg.value = { err: { status: "error", code, message }, isDisposed: true };
    return msg;
  });
}

/** In place of `@EventPattern`: `emit` waits for nothing, so the runner logs a failure. */
function eventPattern(handler: PipelineFn<MutableMsg, MutableMsg>) {
  return new Pipeline(unwrap, handler);
}

const nc = await connect({ servers: NATS_URL, maxReconnectAttempts: -1 });

const Order = z.object({ item: z.string(), qty: z.int().positive() });
const quote = new Pipeline(
  json(Order),
  map(async ({ item, qty }) => {
    const price = (await nc.request("prices.get", item, { timeout: 5000 })).json<number | null>();
    if (price === null) throw new Rejected(404, `${item} is not for sale`);
    return { item, cents: qty * price };
  }),
);

// To move another handler, add it here and then delete it from the Nest controller.
const handlers = {
  "order.quote": messagePattern(quote),
  "order.placed": eventPattern(new Pipeline(json(Order), publish(nc, "audit.orders"))),
};

// In the Nest service's queue group, a handler that both have runs in only one of them.
const subject = Object.keys(handlers);
const runner = serve(nc, route(handlers), { subject, queue: "orders", concurrency: 32 });
for (const signal of ["SIGINT", "SIGTERM"]) process.once(signal, () => runner.stop());
await nc.flush();
console.log(`Answering ${subject.join(" and ")}`);

await runner.done;
await nc.close();
