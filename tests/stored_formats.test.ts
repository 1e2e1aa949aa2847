// What users have stored must open in every later release. Add fixtures; never edit one.

import assert from "node:assert/strict";
import { Kvm } from "@nats-io/kv";
import { headers } from "@nats-io/nats-core";
import { Dropped, Pipeline } from "@msgpipe/msgpipe";
import { persist, redrive } from "@msgpipe/msgpipe/jetstream";
import {
  broadcast,
  decrypt,
  dedupe,
  each,
  gather,
  guard,
  items,
  json,
  recover,
  tap,
} from "@msgpipe/msgpipe/steps";
import { StoredMsg } from "../src/jetstream/stored_msg.ts";
import deadLetters from "./fixtures/dead_letters.v1.json" with { type: "json" };
import entry from "./fixtures/dedupe_entry.v1.json" with { type: "json" };
import encrypted from "./fixtures/encrypted.v1.json" with { type: "json" };
import outputs from "./fixtures/output_ids.v1.json" with { type: "json" };
import recorded from "./fixtures/ids_by_pipeline.v1.json" with { type: "json" };
import { recordIds } from "./support/released_pipelines.ts";
import { message } from "./support/basics.ts";
import { setUp } from "./support/nats.ts";

Deno.test("dead letters of version 1, whole and in parts, are read and redriven", async () => {
  await using nats = await setUp();
  await nats.addStream("ORDERS");
  await nats.addStream("DEAD");
  await nats.jsm.consumers.add("ORDERS", { durable_name: "pricing", ack_policy: "explicit" });
  for (const deadLetter of deadLetters) {
    const made = headers();
    for (const [name, values] of Object.entries(deadLetter.headers)) {
      for (const value of values) made.append(name, value);
    }
    await nats.js.publish("dead.orders", deadLetter.data, { headers: made });
  }

  const read: unknown[] = [];
  const result = await redrive(nats.nc, {
    stream: "DEAD",
    filter: ({ data: _, headers, ...fields }) =>
      read.push({ ...fields, headers: Object.fromEntries(headers) }) > 0,
  });
  assert.deepEqual(result, { sent: 2, skipped: 0, failed: 0 });
  const both = {
    stream: "ORDERS",
    consumer: "pricing",
    deliveries: 1,
    step: "check",
    error: "qty must be positive",
  };
  assert.deepEqual(read, [
    {
      ...both,
      subject: "orders.new",
      sequence: 1,
      headers: { Tenant: ["acme"], tag: ["a", "b"], "Nats-Msg-Id": ["order-1"] },
    },
    { ...both, subject: "orders.big", sequence: 2, headers: { Tenant: ["globex"] } },
  ]);
  assert.deepEqual((await nats.stored("ORDERS")).map((msg) => msg.string()), [
    `{"item":"thé","qty":-1}`,
    "0123456789".repeat(80),
  ]);
  assert.deepEqual(await nats.stored("DEAD"), []);
});

Deno.test("a delivery's outputs get the ids of version 1", async () => {
  await using nats = await setUp();
  await nats.addStream("OUT");
  const to = (subject: string) => persist(nats.nc, subject);
  const raw = message("[1,2]");
  raw.reply = outputs.ackSubject;
  await new Pipeline(
    json<number[]>(),
    to("out.all"),
    to("out.all"),
    each(items(), broadcast(to("out.part"), to("out.part"))),
    recover(new Pipeline(to("out.all"), guard(() => false)), (_, msg) => to("out.all")(msg)),
    gather({ only: (_, msg) => to("out.all")(msg) }),
  ).transform(new StoredMsg(nats.nc, raw));
  const ids = (await nats.stored("OUT")).map((msg) => msg.header.get("Nats-Msg-Id"));
  assert.deepEqual(ids.sort(), outputs.ids);
});

Deno.test("pipelines with no branch, or only a last one, keep the ids and keys of version 1", async () => {
  assert.deepEqual(await recordIds(), recorded);
});

Deno.test("a dedupe entry of version 1 drops its twin, and no other", async () => {
  await using nats = await setUp();
  const store = await new Kvm(nats.nc).create("seen");
  await store.put(entry.key, entry.value);
  const pipeline = new Pipeline(dedupe(tap(() => {}), { store, name: "billing" }));
  const send = (id: string) => pipeline.transform(message("", { headers: { "Nats-Msg-Id": id } }));
  await assert.rejects(send("order é/1"), Dropped);
  await assert.doesNotReject(send("order é/2"));
});

Deno.test("a payload encrypted in version 1 is decrypted", async () => {
  const pipeline = new Pipeline(decrypt(Uint8Array.fromHex(encrypted.key)));
  const opened = await pipeline.transform(message(Uint8Array.fromHex(encrypted.envelope)));
  assert.equal(opened.string(), `{"item":"thé"}`);
});
