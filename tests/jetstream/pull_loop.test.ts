import assert from "node:assert/strict";
import { headers } from "@nats-io/nats-core";
import { PullLoop, type PullRequest } from "../../src/jetstream/pull_loop.ts";
import { until } from "../support/basics.ts";
import { withStreams } from "./streams.ts";

/** A loop on consumer `c`, which sends the requests that it is given and lists what it hears. */
async function withLoop(subject = "$JS.API.CONSUMER.MSG.NEXT.IN.c") {
  const t = await withStreams();
  await t.jsm.consumers.add("IN", { durable_name: "c", ack_policy: "none", max_batch: 10 });
  const heard: string[] = [];
  const requests: PullRequest[] = [];
  const loop = new PullLoop(t.nc, subject, {
    next: () => requests.shift(),
    message: (msg) => heard.push(msg.string().trim()),
    ended: (how) => heard.push(how),
    refused: (status, isFinal) => heard.push(isFinal ? `final ${status}` : status),
    overdue: () => heard.push("overdue"),
    missing: () => heard.push("missing"),
    fail: (cause) => heard.push(cause.message),
  });
  return {
    ...t,
    loop,
    heard,
    ask(...given: Partial<PullRequest>[]) {
      const usual = { batch: 2, maxBytes: 0, expiresMs: 60_000, overdueMs: 60_000 };
      requests.push(...given.map((request) => ({ ...usual, ...request })));
      loop.pull();
    },
    waiting: async () => (await t.jsm.consumers.info("IN", "c")).num_waiting,
    async [Symbol.asyncDispose]() {
      loop.close();
      await t[Symbol.asyncDispose]();
    },
  };
}

Deno.test("each request is sent when the last has ended, and says how it ended", async () => {
  await using t = await withLoop();
  await t.send("a", "b", "c", "d".padEnd(2000));
  t.ask({ maxBytes: 1000 }, { maxBytes: 1000 }, { expiresMs: 500 });
  await until(() => t.heard.includes("expired"));
  assert.deepEqual(t.heard, ["a", "b", "filled", "c", "too large", "d", "expired"]);
});

Deno.test("a refusal ends the request, and is final only if the consumer is gone", async () => {
  await using t = await withLoop();
  t.ask({ batch: 11 }, {});
  await until(() => t.heard.length);
  assert.deepEqual([t.heard.splice(0), t.loop.open], [
    ["409 exceeded maxrequestbatch of 10"],
    undefined,
  ]);
  t.loop.pull();
  await until(t.waiting);
  await t.jsm.consumers.delete("IN", "c");
  await until(() => t.heard.length);
  assert.deepEqual(t.heard, ["final 409 consumer deleted"]);
});

Deno.test("an overdue request stays open, and still brings its messages once it is given up", async () => {
  await using t = await withLoop();
  t.ask({ batch: 1, overdueMs: 10 });
  await until(() => t.heard.length >= 2);
  assert.ok(t.loop.open);
  t.loop.giveUp();
  await t.send("late");
  await until(() => t.heard.includes("late"));
  assert.deepEqual([...new Set(t.heard)], ["overdue", "late"]);
});

Deno.test("a request that is withdrawn takes no more messages, and the next one does", async () => {
  await using t = await withLoop();
  t.ask({});
  await until(t.waiting);
  await t.loop.withdraw(false);
  await until(async () => await t.waiting() === 0);
  await t.send("a");
  await t.nc.flush();
  assert.equal(t.heard.length, 0);
  t.ask({ batch: 1 });
  await until(() => t.heard.length);
  assert.deepEqual(t.heard, ["a", "filled"]);
});

Deno.test("an end that overtakes a request's messages waits for them", async () => {
  await using t = await withLoop("pulls");
  const pulls = t.collect("pulls");
  t.ask({ batch: 5 });
  await until(() => pulls.length);
  const end = headers(408, "Request Timeout");
  end.set("Nats-Pending-Messages", "4");
  pulls[0].respond("", { headers: end });
  pulls[0].respond("a", { reply: "some.ack.IN.c.1.1.1.1.0" });
  await until(() => t.heard.length === 3);
  assert.deepEqual(t.heard, ["missing", "a", "filled"]);
});
