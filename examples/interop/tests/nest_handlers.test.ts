import assert from "node:assert/strict";
import { Controller, Module } from "@nestjs/common";
import { NestFactory } from "@nestjs/core";
import { ClientProxyFactory, MessagePattern, Transport } from "@nestjs/microservices";
import { lastValueFrom, timeout } from "rxjs";
import { failureOf, until } from "../../../tests/support/basics.ts";
import { setUp } from "../../../tests/support/nats.ts";
import { start } from "./support/program.ts";

/** The example, the price service that it asks, and a Nest client. */
async function setUpClient() {
  await using stack = new AsyncDisposableStack();
  const nats = stack.use(await setUp());
  const prices = nats.nc.subscribe("prices.get", {
    callback: (_, msg) => void msg.respond(msg.string() === "tea" ? "250" : "null"),
  });
  const audit = nats.collect("audit.orders");
  await nats.nc.flush();
  const program = stack.use(await start(["nest_handlers.ts"], { NATS_URL: nats.server.url }));
  const options = { servers: [nats.server.url] };
  const client = ClientProxyFactory.create({ transport: Transport.NATS, options });
  stack.defer(() => client.close());
  const send = (pattern: string, data: unknown) =>
    lastValueFrom(client.send(pattern, data).pipe(timeout(30_000)));
  return Object.assign(stack.move(), { nats, prices, audit, program, options, client, send });
}

/** A Nest microservice that answers each of the patterns with `"nest"`. */
async function startNest(options: { servers: string[] }, patterns: string[]) {
  // The decorators are called by hand, because their syntax needs a compiler option.
  const controllers = patterns.map((pattern) => {
    class Orders {
      answer() {
        return "nest";
      }
    }
    const method = Object.getOwnPropertyDescriptor(Orders.prototype, "answer")!;
    MessagePattern(pattern)(Orders.prototype, "answer", method);
    Controller()(Orders);
    return Orders;
  });
  class App {}
  Module({ controllers })(App);
  const app = await NestFactory.createMicroservice(App, {
    transport: Transport.NATS,
    options: { ...options, queue: "orders" },
    logger: false,
  });
  await app.listen();
  await app.unwrap<{ flush(): Promise<void> }>().flush();
  return { [Symbol.asyncDispose]: () => app.close() };
}

Deno.test("a Nest client's send gets the pipeline's result, and Ctrl-C stops it", async () => {
  await using t = await setUpClient();
  const quotes = await Promise.all(
    [1, 2, 3].map((qty) => t.send("order.quote", { item: "tea", qty })),
  );
  assert.deepEqual(quotes, [250, 500, 750].map((cents) => ({ item: "tea", cents })));
  assert.equal(await t.program.interrupt(), 0);
});

Deno.test("a Nest client gets a rejection's cause, and no detail of any other error", async () => {
  await using t = await setUpClient();
  const failure = (order: unknown) => failureOf(t.send("order.quote", order));
  const invalid = await failure({ item: "tea", qty: -1 });
  assert.equal(invalid.code, 400);
  assert.match(invalid.message, /^qty: /);
  assert.deepEqual(await failure({ item: "a\nb", qty: 1 }), {
    status: "error",
    code: 404,
    message: "a\nb is not for sale",
  });

  await t.prices.drain();
  assert.deepEqual(await failure({ item: "tea", qty: 1 }), {
    status: "error",
    code: 500,
    message: "Internal server error",
  });
  await t.program.prints(/no responders/i);
});

Deno.test("a Nest client's emit runs the pipeline, and a bad event is logged", async () => {
  await using t = await setUpClient();
  await lastValueFrom(t.client.emit("order.placed", { item: "tea" }));
  await lastValueFrom(t.client.emit("order.placed", { item: "tea", qty: 2 }));
  await t.program.prints(/"order\.placed": 400 qty/);
  await until(() => t.audit.length > 0);
  assert.deepEqual(t.audit.map((msg) => msg.json()), [{ item: "tea", qty: 2 }]);
});

Deno.test("a handler moves over from a running Nest service, which keeps its others", async () => {
  await using t = await setUpClient();
  const quote = () => t.send("order.quote", { item: "tea", qty: 1 });
  {
    await using _before = await startNest(t.options, ["order.quote", "order.cancel"]);
    const replies = t.nats.collect("_INBOX.>");
    await t.nats.nc.flush();
    const answers = await Promise.all(Array.from({ length: 60 }, quote));
    assert.deepEqual(new Set(answers.map((one) => one.cents ?? one)), new Set([250, "nest"]));
    await t.nats.nc.flush();
    assert.equal(replies.filter((msg) => msg.string().includes("isDisposed")).length, 60);
  }
  await using _after = await startNest(t.options, ["order.cancel"]);
  assert.deepEqual(await quote(), { item: "tea", cents: 250 });
  assert.equal(await t.send("order.cancel", {}), "nest");
});

Deno.test("SIGTERM takes the handlers off the network, and answers the request in hand", async () => {
  await using t = await setUpClient();
  await t.prices.drain();
  const asked = t.nats.collect("prices.get");
  await t.nats.nc.flush();
  const quote = t.send("order.quote", { item: "tea", qty: 2 });
  await t.program.waitFor(() => asked.length === 1);
  const exit = t.program.interrupt("SIGTERM");
  await t.program.waitFor(() => t.nats.nc.request("order.quote").then(() => false, () => true));

  asked[0].respond("300");
  assert.deepEqual(await quote, { item: "tea", cents: 600 });
  assert.equal(await exit, 0);
});
