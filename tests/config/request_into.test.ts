import assert from "node:assert/strict";
import * as msgpack from "@msgpack/msgpack";
import { failedStep } from "@msgpipe/msgpipe";
import { loadPipeline } from "@msgpipe/msgpipe/config";
import { failureOf, headersOf, message } from "../support/basics.ts";
import { setUp } from "../support/nats.ts";
import { refuses, through } from "./support.ts";

Deno.test("request with into", async (t) => {
  await using nats = await setUp();
  const { nc } = nats;
  const asked = nats.collect("echo");
  const headers = headersOf({ Via: "echo" });
  nc.subscribe("echo", { callback: (_, msg) => void msg.respond(msg.data, { headers }) });
  nc.subscribe("say.*", { callback: (_, msg) => void msg.respond(msg.subject.slice(4)) });
  const ask = (subject: string, into: string, value: unknown) =>
    through(`request: { subject: ${subject}, into: ${into} }`, value, { nc });

  await t.step("keeps the value, and adds the reply and its headers", async () => {
    const msg = await ask("echo", "a.b", { id: 1 });
    assert.deepEqual(msg.json(), { id: 1, a: { b: { id: 1 } } });
    assert.equal(msg.headers!.get("Via"), "echo");
    assert.deepEqual((await ask("say.null", "id", { id: 1 })).value, { id: null });
  });

  await t.step("reads the reply with the message's codec", async () => {
    const source = `steps: [decode: "\${C}", request: { subject: echo, into: copy }]`;
    const pipeline = await loadPipeline(source, { nc, vars: { C: msgpack } });
    const { data } = await pipeline.transform(message(msgpack.encode({ id: 1 })));
    assert.deepEqual(msgpack.decode(data), { id: 1, copy: { id: 1 } });
  });

  await t.step("fails transiently on a reply that is not JSON", async () => {
    const error = await failureOf(ask("say.hello", "a", {}));
    assert.deepEqual([error.name, failedStep(error)], ["Error", "request"]);
    assert.match(error.message, /the reply for a cannot be read: not valid JSON/);
  });

  await t.step("sends nothing if the reply would have nowhere to go", async () => {
    const before = asked.length;
    assert.match((await failureOf(ask("echo", "a.b", { a: 5 }))).message, /a\.b cannot be set/);
    assert.match((await failureOf(ask("echo", "a", 5))).message, /must be an object/);
    await nc.flush();
    assert.equal(asked.length, before);
  });

  await t.step("needs one place inside the value", async () => {
    await refuses("steps: [request: { subject: a, into: $subject }]", /inside the value/, { nc });
    await refuses("steps: [request: { subject: a, into: a.*.b }]", /names one place/, { nc });
  });
});
