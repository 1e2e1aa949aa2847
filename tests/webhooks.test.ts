// The example in examples/webhooks.

import assert from "node:assert/strict";
import { Kvm } from "@nats-io/kv";
import { deadLetters, waitingKeys } from "@msgpipe/msgpipe/jetstream";
import { Customer } from "../examples/webhooks/customer.ts";
import { createStreams, publish, retryAfterMs, startSender } from "../examples/webhooks/sender.ts";
import { sign, verify } from "../examples/webhooks/signature.ts";
import { output } from "../scripts/commands.ts";
import { captureErrors } from "./observe/console.ts";
import { until } from "./support/basics.ts";
import { setUp } from "./support/nats.ts";

const ROOT = new URL("..", import.meta.url);

Deno.test("in the demo, a dead endpoint holds up no other, and its backlog drains in order", async () => {
  const signal = AbortSignal.timeout(240_000);
  const printed = await output(Deno.execPath(), ["task", "demo:webhooks"], { cwd: ROOT, signal });
  assert.equal(printed.match(/has its 60 events, each once and in order/g)?.length, 8);
  assert.match(printed, /^acme +\d +3000 +yes +2 +\w+ +in [1-5]m\w* +HTTP 500$/m);
  assert.match(printed, /acme has its 3000 events, each once and in order/);
  assert.ok(Number(/birch got evt_9001 after ([\d.]+) s/.exec(printed)?.[1]) >= 2);
  assert.match(printed, /Mail to cedar: We gave up on evt_9002: the endpoint is gone/);
  assert.match(printed, /hooks\.\d\.cedar +tap +410 the endpoint is gone\n$/);
});

Deno.test("an event's seven attempts span hours and restarts, and then its owner is told", async () => {
  await using t = await setUp();
  await using acme = new Customer();
  using _ = captureErrors();
  const mail: string[] = [];
  const endpoints = {
    find: () => Promise.resolve(acme),
    tellOwner: (id: string, text: string) => Promise.resolve(void mail.push(`${id}: ${text}`)),
  };
  await createStreams(t.nc);
  acme.refusal = { status: 500 };
  await publish(t.js, "acme", { id: "evt_1", type: "a", data: 1 });

  const waitsInMinutes: number[] = [];
  const store = await new Kvm(t.nc).create("hooks");
  const waiting = async () =>
    (await Array.fromAsync(waitingKeys(t.nc, { stream: "HOOKS", consumer: "sender", store })))[0];
  let sender = await startSender(t.nc, endpoints);
  for (let attempts = 2; attempts < 7; attempts++) {
    await until(async () => (await waiting())?.attempts === attempts);
    if (attempts === 4) {
      await sender.stop();
      sender = await startSender(t.nc, endpoints);
    }
    const { nextAttempt, retryNow } = await waiting();
    waitsInMinutes.push(Math.round((nextAttempt!.getTime() - Date.now()) / 300_000) * 5);
    await retryNow();
  }
  await until(() => mail.length);
  await sender.stop();
  assert.deepEqual([waitsInMinutes, acme.refusedAt.length], [[5, 30, 120, 300, 600], 7]);
  assert.deepEqual(mail, ["acme: We gave up on evt_1: HTTP 500"]);
  const [deadLetter] = await Array.fromAsync(deadLetters(t.nc, { stream: "DEAD" }));
  assert.equal(deadLetter.headers.get("Event-Id"), "evt_1");
  await assert.rejects(publish(t.js, "a.b", { id: "x", type: "a", data: 1 }), /endpoint's id/);
});

Deno.test("a signature holds only for its secret, body, id and time", async () => {
  const signed = await sign("secret", "evt_1", "body");
  const check = (changes: object, secret = "secret", body = "body") =>
    verify(secret, new Headers({ ...signed, ...changes }), body);
  assert.equal(await check({}), true);
  const wrong = await Promise.all([
    check({}, "other"),
    check({}, "secret", "edited"),
    check({ "Webhook-Id": "evt_2" }),
    check({ "Webhook-Timestamp": Number(signed["Webhook-Timestamp"]) - 1 }),
    check({ "Webhook-Signature": "v1,not base64" }),
  ]);
  assert.deepEqual(wrong, [false, false, false, false, false]);
});

Deno.test("Retry-After is read as seconds or as a date, within bounds, on a 429 or a 503", () => {
  const waitOf = (status: number, text: string) =>
    retryAfterMs(new Response(null, { status, headers: { "Retry-After": text } }));
  assert.deepEqual(
    [waitOf(429, "30"), waitOf(503, "0"), waitOf(429, "99999999999999999999"), waitOf(500, "30")],
    [30_000, 1000, 3_600_000, undefined],
  );
  assert.deepEqual(
    ["Fri, 01 Jan 2100 00:00:00 GMT", "Sat, 01 Jan 2000 00:00:00 GMT", "soon"].map((text) =>
      waitOf(429, text)
    ),
    [3_600_000, 1000, undefined],
  );
});
