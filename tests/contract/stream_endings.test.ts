// A streamed reply when one side is slow, leaves or is lost.
import assert from "node:assert/strict";
import { install } from "@sinonjs/fake-timers";
import { z } from "zod";
import { client, contract } from "@msgpipe/msgpipe/contract";
import { serve } from "@msgpipe/msgpipe/run";
import { testConnection } from "@msgpipe/msgpipe/testing";
import { startProxy } from "../../scripts/proxy.ts";
import { gate, headersOf, never, until } from "../support/basics.ts";
import { setUp } from "../support/nats.ts";
import { answerWith, chat, endless, outcome, startChat, subscriptionsOf } from "./chat.ts";

/** A handler that yields 1, waits to be let go, and yields 2 and 3. */
function held() {
  const { open, opened } = gate();
  const signals: AbortSignal[] = [];
  const step = answerWith(async function* (question, msg) {
    signals.push(msg.signal);
    if (question !== "silent") yield 1;
    await opened;
    yield* [2, 3];
  });
  return { open, signals, step };
}

for (const [size, window] of [[1, 1024], [100_000, 12]]) {
  Deno.test(`a stalled reader holds the handler to ${window} chunks of ${size} bytes, and is not timed`, async () => {
    const handler = endless(() => "x".repeat(size));
    await using t = await startChat(handler.step);
    const pings = await t.open();
    const pinged = gate();
    pings.subscribe("_INBOX.*", { callback: (_, msg) => void (msg.data.length || pinged.open()) });
    await pings.flush();
    const chunks = t.api.stream("ask", "", { timeoutMs: 900 });
    await chunks.next();
    // The first ping comes after a second, which is longer than the timeout.
    await pinged.opened;
    assert.ok(handler.made > 1 && handler.made <= window, `${handler.made}`);
    for (let taken = 2; taken < 3 * window; taken++) {
      assert.equal((await chunks.next()).done, false);
      assert.ok(handler.made - taken <= window);
    }
    await chunks.return();
  });
}

Deno.test("leaving the loop ends the generator, aborts its signal, and is no failure", async () => {
  const handler = endless();
  await using t = await startChat(handler.step);
  for await (const _ of t.api.stream("ask", "")) break;
  await until(() => handler.ended && t.runner.stats.dropped === 1);
  assert.deepEqual([handler.signal!.aborted, t.errors], [true, []]);
  assert.deepEqual([subscriptionsOf(t.nc), subscriptionsOf(t.serving)], [0, 1]);
});

Deno.test("leaving the loop cancels a ReadableStream that is waiting", async () => {
  const cancelled = gate();
  const source = new ReadableStream<number>({
    start: (to) => to.enqueue(1),
    cancel: cancelled.open,
  });
  await using t = await startChat(answerWith(() => source));
  for await (const _ of t.api.stream("ask", "")) break;
  await cancelled.opened;
});

Deno.test("a stream goes on after a reconnect that loses nothing", async () => {
  const handler = held();
  await using t = await startChat(handler.step);
  const chunks = t.api.stream("ask", "");
  await chunks.next();
  const rest = outcome(chunks);
  await t.nc.flush();
  await t.nc.reconnect();
  await until(() => t.nc.flush().then(() => true, () => false));
  handler.open();
  assert.deepEqual(await rest, [2, 3]);
});

Deno.test("an abort is a 499 at any time, and frees a handler that ignores its signal", async () => {
  const handler = held();
  await using t = await startChat(handler.step);
  const GAVE_UP = ["499 the caller gave up"];
  assert.deepEqual(
    await outcome(t.api.stream("ask", "", { signal: AbortSignal.abort() })),
    GAVE_UP,
  );

  for (const [index, question] of ["silent", ""].entries()) {
    const cancel = new AbortController();
    const chunks = t.api.stream("ask", question, { signal: cancel.signal });
    if (!question) await chunks.next();
    // With the first question the reader waits; with the second it is busy elsewhere.
    const rest = question ? outcome(chunks) : undefined;
    await until(() => handler.signals[index]);
    cancel.abort();
    await until(() => handler.signals[index].aborted && t.runner.stats.inFlight === 0);
    assert.equal(subscriptionsOf(t.nc), 0);
    assert.deepEqual(await (rest ?? outcome(chunks)), GAVE_UP);
  }
  assert.equal(t.runner.stats.received, 2);
});

Deno.test("a silent handler is a 504 and is stopped, and so is a service that dies", async () => {
  const handler = held();
  await using t = await startChat(handler.step);
  const TIMEOUT = "504 the request to ask failed: timeout";
  assert.deepEqual(await outcome(t.api.stream("ask", "silent", { timeoutMs: 20 })), [TIMEOUT]);
  await until(() => handler.signals[0]?.aborted);

  const chunks = t.api.stream("ask", "", { timeoutMs: 1500 });
  await chunks.next();
  await t.serving.close();
  assert.deepEqual(await outcome(chunks), [TIMEOUT]);
});

Deno.test("a stream holds its slot, and stop lets it finish or ends it with a 503", async () => {
  for (const finishes of [true, false]) {
    const handler = held();
    await using t = await startChat(handler.step);
    const chunks = t.api.stream("ask", "");
    await chunks.next();
    const second = outcome(t.api.stream("ask", ""));
    await until(() => t.runner.stats.pending === 1);
    assert.equal(t.runner.stats.inFlight, 1);
    const stopped = t.runner.stop(finishes ? {} : { timeoutMs: 10 });
    if (finishes) handler.open();
    const stopping = ["503 the service is stopping"];
    assert.deepEqual(await outcome(chunks), finishes ? [2, 3] : stopping);
    assert.deepEqual(await second, finishes ? [1, 2, 3] : stopping);
    await stopped;
    assert.deepEqual([handler.signals[0].aborted, subscriptionsOf(t.serving)], [!finishes, 0]);
  }
});

for (const last of ["chunk", "end", "error", "ping"]) {
  Deno.test(`chunks lost in a reconnect are a 502, when the next ${last} shows it`, async () => {
    const [lose, lost, back] = [gate(), gate(), gate()];
    await using t = await startChat(answerWith(async function* () {
      yield 1;
      await lose.opened;
      yield "lost";
      await back.opened;
      if (last === "chunk") yield 3;
      if (last === "error") throw new Error("late");
      if (last === "ping") await never();
    }));
    await using proxy = await startProxy(t.server.url);
    await using nc = await t.open({ servers: proxy.url, ignoreClusterUpdates: true });
    proxy.filter = (text) => !text.includes(`"lost"`) || (lost.open(), false);
    const chunks = client(nc, chat, { timeoutMs: 30_000 }).stream("ask", "");
    await chunks.next();
    const rest = outcome(chunks);
    await nc.flush();
    lose.open();
    await lost.opened;
    proxy.cut();
    await until(() => nc.flush().then(() => true, () => false));
    back.open();
    assert.deepEqual(await rest, ["502 bad reply from ask: chunk 2 is missing"]);
    await until(() => t.runner.stats.inFlight === 0);
  });
}

Deno.test("word of the reader's progress that is lost does not stall the stream", async () => {
  await using t = await startChat(endless().step);
  await using proxy = await startProxy(t.server.url);
  await using nc = await t.open({ servers: proxy.url });
  let [hasBegun, hasPinged] = [false, false];
  // From the first chunk until the first empty ping, nothing reaches the service.
  proxy.filter = (text, to) => {
    hasBegun ||= to === "client";
    hasPinged ||= text.includes("Msgpipe-Ping: true\r\n\r\n\r\n");
    return to === "client" || !hasBegun || hasPinged;
  };
  for await (const chunk of client(nc, chat, { timeoutMs: 30_000 }).stream("ask", "")) {
    if (chunk === 2000) break;
  }
  assert.equal(hasPinged, true);
});

Deno.test("a caller that has vanished frees the handler within 10 s", async () => {
  const handler = endless();
  await using t = await startChat(handler.step);
  await using proxy = await startProxy(t.server.url);
  const nc = await t.open({ servers: proxy.url });
  const clock = install({ toFake: ["setInterval", "clearInterval"] });
  try {
    const chunks = client(nc, chat).stream("ask", "");
    await chunks.next();
    // The server still has the caller's subscription.
    proxy.filter = () => false;
    await clock.tickAsync(5000);
    assert.equal(handler.ended, false);
    await clock.tickAsync(5000);
    await until(() => handler.ended && t.runner.stats.inFlight === 0);
    assert.match(`${t.errors}`, /the caller has not been heard from in 8 s/);
    await chunks.return();
  } finally {
    clock.uninstall();
    await nc.close();
  }
});

Deno.test("a bare caller gets 100,000 chunks or 16 MiB at most, and then a 413", async () => {
  for (const [chunk, most] of [["", 100_000], ["x".repeat(2 ** 16 - 2), 256]] as const) {
    const handler = endless(() => chunk);
    await using t = await startChat(handler.step);
    let [count, code] = [0, ""];
    const options = { strategy: "sentinel", maxWait: 60_000 } as const;
    for await (const reply of await t.nc.requestMany("ask", `""`, options)) {
      if (reply.data.length > 0) count++;
      else code = reply.headers!.get("Nats-Service-Error-Code");
    }
    assert.deepEqual([count, code, handler.ended], [most, "413", true]);
  }
});

Deno.test("a bare caller gets five minutes at most, and nothing once it has gone", async () => {
  const handler = held();
  await using t = await startChat(handler.step);
  t.nc.publish("ask", `""`, { reply: "nobody" });
  await until(() => handler.signals[0]?.aborted);

  const clock = install({ toFake: ["setInterval", "clearInterval"] });
  try {
    const replies = t.collect("bare");
    t.nc.publish("ask", `""`, { reply: "bare" });
    await until(() => replies.length === 1);
    clock.tick(299_000);
    assert.equal(handler.signals[1].aborted, false);
    clock.tick(1000);
    await until(() => replies.length === 2);
    assert.equal(replies[1].headers!.get("Nats-Service-Error-Code"), "504");
  } finally {
    clock.uninstall();
  }
});

Deno.test("a reply that is plain, doubled, too far ahead or fails the caller's schema is a 502", async () => {
  await using nc = testConnection();
  const ask = async () => (await outcome(client(nc, chat).stream("ask", ""))).at(-1);
  const replyWith = (count: number, headers: (n: number) => Record<string, string>) =>
    nc.subscribe("ask", {
      callback(_, msg) {
        for (let n = 1; n <= count; n++) msg.respond("1", { headers: headersOf(headers(n)) });
      },
    });
  for (
    const [count, headers, why] of [
      [1, () => ({}), "chunk 1 is missing"],
      [2, () => ({ "Msgpipe-Chunk": "1" }), "chunk 2 is missing"],
      [2000, (n: number) => ({ "Msgpipe-Chunk": `${n}` }), "it sends too far ahead"],
    ] as const
  ) {
    const sub = replyWith(count, headers);
    assert.equal(await ask(), `502 bad reply from ask: ${why}`);
    sub.unsubscribe();
  }

  const handler = endless();
  await using _ = serve(nc, handler.step, { subject: "ask" });
  const stricter = contract({ ask: { input: z.string(), yields: z.number().max(2) } });
  const seen = await outcome(client(nc, stricter).stream("ask", ""));
  assert.match(seen.join(), /^1,2,502 bad reply from ask: payload: /);
  await until(() => handler.ended);
});

Deno.test("a caller needs only to publish its request and answer, and a denied one gets a 403", async () => {
  const users = `{ user: service, password: p },
    { user: page, password: p, permissions: { publish: "ask", allow_responses: { max: -1 } } },
    { user: denied, password: p, permissions: { publish: { deny: "ask" } } }`;
  await using t = await setUp({ config: `authorization { users: [${users}] }` }, {
    user: "service",
    pass: "p",
  });
  // A stream's publish ack comes to the same inbox, and is no chunk.
  await t.addStream("ASKED", { subjects: ["ask"] });
  const handler = endless();
  await using _ = serve(t.nc, handler.step, { subject: "ask" });
  await t.nc.flush();
  const askAs = async (user: string) => client(await t.open({ user }), chat).stream("ask", "");
  for await (const chunk of await askAs("page")) if (chunk === 3000) break;
  await until(() => handler.ended);
  assert.match(`${await outcome(await askAs("denied"))}`, /^403 /);
});
