import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { existsSync } from "node:fs";
import { AckPolicy } from "@nats-io/jetstream";
import { nanos } from "@nats-io/nats-core";
import amqp, { type GetMessage, type Options } from "amqplib";
import { headersOf, until } from "../../../tests/support/basics.ts";
import { setUp } from "../../../tests/support/nats.ts";
import { start } from "./support/program.ts";
import { startRabbitMq } from "./support/rabbitmq.ts";
import { startRelay } from "./support/relay.ts";

type Broker = Awaited<ReturnType<typeof startRabbitMq>>;

const numbers = (count: number) => Array.from({ length: count }, (_, n) => `${1000 + n}`);

/** NATS, and a queue and an exchange with a new name. The examples reach them through a relay. */
async function setUpBoth(broker: Broker, prefix = "") {
  await using stack = new AsyncDisposableStack();
  const nats = stack.use(await setUp());
  const relay = stack.use(await startRelay(broker.port));
  const client = stack.adopt(await amqp.connect(broker.url), (client) => client.close());
  const channel = await client.createConfirmChannel();
  const name = prefix + crypto.randomUUID();
  const env = {
    NATS_URL: nats.server.url,
    AMQP_URL: `amqp://127.0.0.1:${relay.port}`,
    QUEUE: name,
    EXCHANGE: name,
  };
  const consumer = () => nats.jsm.consumers.info("OUTBOX", "rabbitmq");
  return Object.assign(stack.move(), {
    nats,
    relay,
    channel,
    name,
    consumer,
    source: () => start(["rabbitmq_source.ts"], env),
    sink: () => start(["rabbitmq_sink.ts"], env),
    stored: async () => (await nats.stored("RABBIT")).map((msg) => msg.string()),
    count: async () => (await nats.jsm.streams.info("RABBIT")).state.messages,
    ready: async (queue: string = name) => (await channel.checkQueue(queue)).messageCount,
    /** Sends each text to the queue, by default with itself as its id. */
    enqueue(texts: string[], options?: Options.Publish) {
      for (const text of texts) {
        channel.sendToQueue(name, Buffer.from(text), options ?? { messageId: text });
      }
      return channel.waitForConfirms();
    },
    /** Takes all that a queue holds. */
    async take(queue: string = name) {
      const all: GetMessage[] = [];
      for (let one; (one = await channel.get(queue, { noAck: true }));) all.push(one);
      return all;
    },
    /** Binds the queue to `order.#`, and makes the sink's consumer with a short `ack_wait`. */
    async prepareSink(options: Options.AssertQueue = {}) {
      await channel.assertExchange(name, "topic");
      await channel.assertQueue(name, options);
      await channel.bindQueue(name, name, "order.#");
      await nats.addStream("OUTBOX");
      await nats.jsm.consumers.add("OUTBOX", {
        durable_name: "rabbitmq",
        ack_policy: AckPolicy.Explicit,
        ack_wait: nanos(3000),
      });
    },
    post: (texts: string[]) =>
      Promise.all(texts.map((text) => nats.js.publish("outbox.order.new", text))),
    async settled() {
      const { num_pending, num_ack_pending } = await consumer();
      return num_pending + num_ack_pending === 0;
    },
  });
}

const textsOf = (messages: GetMessage[]) => messages.map(({ content }) => content.toString());

// The broker takes seconds to start, so these share one.
Deno.test("RabbitMQ", async ({ step }) => {
  await using broker = await startRabbitMq();

  await step("the test broker listens on loopback only", () => {
    const sockets = broker.pids.flatMap((pid) =>
      [...Deno.readDirSync(`/proc/${pid}/fd`)].map(({ name }) => {
        try {
          return Deno.readLinkSync(`/proc/${pid}/fd/${name}`);
        } catch {
          return "closed meanwhile";
        }
      })
    );
    const hosts = ["tcp", "tcp6"].filter((table) => existsSync(`/proc/net/${table}`))
      .flatMap((table) => Deno.readTextFileSync(`/proc/net/${table}`).split("\n"))
      .map((line) => line.trim().split(/\s+/))
      .filter((fields) => fields[3] === "0A" && sockets.includes(`socket:[${fields[9]}]`))
      .map((fields) => fields[1].split(":")[0]);
    // The kernel's spelling of 127.0.0.1, for AMQP, distribution and epmd; and of ::1.
    const ipv6 = "00000000000000000000000001000000";
    assert.deepEqual(hosts.filter((host) => host !== ipv6), Array(3).fill("0100007F"));
  });

  await step("a queue's messages are stored in order, with their properties as text", async () => {
    await using t = await setUpBoth(broker);
    await using source = await t.source();
    const properties = { messageId: " a\r\nb ", headers: { "Nats-Rollup": "all", "é\n": [1] } };
    await t.enqueue(["first", "same id, other text"], properties);
    await t.enqueue(["no id", "no id", ""], {});
    await source.waitFor(async () => await t.count() === 5);
    assert.equal(await source.interrupt(), 0);

    assert.deepEqual(await t.stored(), ["first", "same id, other text", "no id", "no id", ""]);
    const [{ subject, header }] = await t.nats.stored("RABBIT");
    assert.equal(subject, `rabbit.${t.name}`);
    const sent = JSON.parse(header.get("Amqp-Properties"));
    assert.deepEqual(sent, { routingKey: t.name, ...properties });
    assert.deepEqual([await t.take(), source.output.stderr], [[], ""]);
  });

  await step("a source killed before its acks arrive loses and doubles nothing", async () => {
    await using t = await setUpBoth(broker);
    await using first = await t.source();
    t.relay.hold();
    await t.enqueue(numbers(300));
    await first.waitFor(async () => await t.count() >= 100 && await t.ready() === 200);
    await first.interrupt("SIGKILL");
    assert.equal(await t.count(), 100, "RabbitMQ sends no more than the prefetch");
    t.relay.cut();
    await until(async () => await t.ready() === 300);

    await using second = await t.source();
    await second.waitFor(async () => await t.count() >= 300 && await t.ready() === 0);
    assert.equal(await second.interrupt(), 0);
    assert.deepEqual(await t.stored(), numbers(300));
  });

  await step("SIGTERM acks all that the source has stored, and leaves the rest", async () => {
    await using t = await setUpBoth(broker);
    await using source = await t.source();
    const sent = t.enqueue(numbers(1000));
    await source.waitFor(t.count);
    assert.equal(await source.interrupt("SIGTERM"), 0);
    await sent;
    const stored = await t.stored();
    await until(async () => await t.ready() === 1000 - stored.length);
    assert.deepEqual([...stored, ...textsOf(await t.take())].sort(), numbers(1000));
    assert.equal(source.output.stderr, "");
  });

  await step(
    "what NATS can never store is a dead letter, and what it cannot yet stays",
    async () => {
      await using t = await setUpBoth(broker);
      await using source = await t.source();
      const large = "x".repeat(t.nats.nc.info!.max_payload + 1);
      await t.enqueue([large], {});
      await source.prints(/max_payload/);
      await t.nats.jsm.streams.update("RABBIT", { subjects: ["elsewhere"] });
      await t.enqueue(["later"]);
      await source.prints(/persist failed/);
      await t.nats.jsm.streams.update("RABBIT", { subjects: ["rabbit.>"] });
      await source.waitFor(async () => await t.count() && await t.ready(`${t.name}.dead`));

      assert.deepEqual(await t.stored(), ["later"]);
      assert.deepEqual(textsOf(await t.take(`${t.name}.dead`)), [large]);
    },
  );

  await step("an outage of NATS uses up none of a quorum queue's deliveries", async () => {
    await using t = await setUpBoth(broker, "limited-");
    await using source = await t.source();
    const failures = () => source.output.stderr.split("persist failed").length - 1;
    await t.nats.jsm.streams.update("RABBIT", { subjects: ["elsewhere"] });
    await t.enqueue(numbers(3));
    await source.waitFor(() => failures() >= 6);
    await t.nats.server.halt();
    const before = failures();
    await source.waitFor(() => failures() > before);
    await t.nats.server.start();
    await until(() =>
      t.nats.jsm.streams.update("RABBIT", { subjects: ["rabbit.>"] }).catch(() => false)
    );
    await source.waitFor(async () => await t.count() === 3);
    assert.equal(await source.interrupt(), 0);
    assert.deepEqual([await t.stored(), await t.ready(`${t.name}.dead`)], [numbers(3), 0]);

    // The limit is in force: one requeue would have been too many.
    await t.enqueue(["requeued"]);
    t.channel.reject(await t.channel.get(t.name) as GetMessage, true);
    await until(async () => await t.ready(`${t.name}.dead`) === 1);
  });

  await step("both programs exit with the cause when they lose RabbitMQ", async () => {
    await using t = await setUpBoth(broker);
    await using source = await t.source();
    await using sink = await t.sink();
    t.relay.cut();
    for (const program of [source, sink]) {
      assert.equal(await program.exitCode(), 1);
      assert.match(program.output.stderr, /^rabbitmq: .*(close|ECONNRESET)/);
    }
  });

  await step(
    "a stream reaches the exchange, and what no queue takes is a dead letter",
    async () => {
      await using t = await setUpBoth(broker);
      await t.prepareSink();
      await t.nats.js.publish("outbox.unbound", "no queue");
      await t.nats.js.publish(`outbox.order.${"é".repeat(125)}`, "long key");
      const headers = headersOf({ Note: "x".repeat(60_000) });
      await t.nats.js.publish("outbox.order.new", "long headers", { headers });
      await t.nats.js.publish("outbox.order.new", "tea", { headers: headersOf({ CC: "a" }) });
      await using sink = await t.sink();
      await sink.waitFor(t.settled);

      const [{ content, fields, properties }, ...others] = await t.take();
      assert.deepEqual([`${content}`, fields.routingKey, others], ["tea", "order.new", []]);
      assert.equal(properties.deliveryMode, 2);
      assert.deepEqual(JSON.parse(properties.headers!["nats-headers"]), { CC: ["a"] });
      const dead = new Map(
        (await t.nats.stored("DEAD")).map((msg) => [msg.string(), msg.header.get("Msgpipe-Error")]),
      );
      assert.equal(dead.size, 3);
      assert.match(dead.get("long headers")!, /60 kB/);
      assert.match(dead.get("no queue")!, /no queue is bound to unbound/);
      assert.match(dead.get("long key")!, /255 bytes/);
    },
  );

  await step("a message that a full queue refuses is sent again", async () => {
    await using t = await setUpBoth(broker);
    await t.prepareSink({ maxLength: 1, arguments: { "x-overflow": "reject-publish" } });
    await t.enqueue(["in the way"]);
    await t.post(["tea"]);
    await using sink = await t.sink();
    await sink.prints(/RabbitMQ did not take it/);
    await t.channel.get(t.name, { noAck: true });
    await sink.waitFor(t.settled);
    assert.deepEqual(textsOf(await t.take()), ["tea"]);
  });

  await step("a sink killed before its confirms arrive has acked nothing", async () => {
    await using t = await setUpBoth(broker);
    await t.prepareSink();
    await using first = await t.sink();
    t.relay.hold();
    await t.post(numbers(300));
    await first.waitFor(async () => (await t.consumer()).num_ack_pending >= 64);
    await first.interrupt("SIGKILL");
    t.relay.cut();
    assert.deepEqual([(await t.consumer()).ack_floor.stream_seq, await t.ready()], [0, 0]);

    await using second = await t.sink();
    await second.waitFor(t.settled);
    const messages = await t.take();
    const byId = new Map(messages.map((message) => [message.properties.messageId, message]));
    assert.deepEqual(textsOf([...byId.values()]).sort(), numbers(300));
  });

  await step("on SIGTERM the sink waits for its confirms, and acks", async () => {
    await using t = await setUpBoth(broker);
    await t.prepareSink();
    await using sink = await t.sink();
    t.relay.hold();
    await t.post(numbers(20));
    await sink.waitFor(async () => (await t.consumer()).num_ack_pending === 20);
    const exit = sink.interrupt("SIGTERM");
    await sink.waitFor(async () => (await t.consumer()).num_waiting === 0);
    t.relay.release();
    assert.deepEqual([await exit, sink.output.stderr], [0, ""]);
    await until(t.settled);
    assert.deepEqual(textsOf(await t.take()), numbers(20));
  });
});
