// One suite, on a test connection and on a real one.
import assert from "node:assert/strict";
import { type Msg, MutableMsg, Pipeline, Rejected } from "@msgpipe/msgpipe";
import { client } from "@msgpipe/msgpipe/contract";
import { persist } from "@msgpipe/msgpipe/jetstream";
import { serve } from "@msgpipe/msgpipe/run";
import * as s from "@msgpipe/msgpipe/steps";
import { testConnection, testMsg, testStoredMsg } from "@msgpipe/msgpipe/testing";
import { EU, shop, shopService } from "../contract/shop.ts";
import { failureOf, never, until } from "../support/basics.ts";
import { setUp } from "../support/nats.ts";

interface Bench extends AsyncDisposable {
  nc: Parameters<typeof serve>[0] & Parameters<typeof s.request>[0] & { close(): Promise<void> };
  published(): readonly Msg[];
  persisted(): Promise<string[]>;
  answer(subject: string, fn: (request: Msg) => unknown): void;
}

const benches: Record<string, () => Bench | Promise<Bench>> = {
  testConnection() {
    const nc = testConnection();
    return {
      nc,
      published: () => nc.published,
      persisted: () => Promise.resolve(nc.persisted.map((msg) => msg.string())),
      answer: nc.answer,
      [Symbol.asyncDispose]: () => nc.close(),
    };
  },
  async server() {
    const t = await setUp();
    await t.addStream("KEPT", { subjects: ["kept.>", "shop.sold"] });
    const published = t.collect("out.>");
    return {
      ...t,
      published: () => published,
      persisted: async () => (await t.stored("KEPT")).map((msg) => msg.string()),
      answer: (subject, fn) =>
        t.nc.subscribe(subject, {
          callback: (_, msg) =>
            void Promise.try(fn, msg).then(
              (value) => msg.respond(JSON.stringify(value)),
              (error) => new MutableMsg(msg).respondError(error.code ?? 500, error.message),
            ),
        }),
    };
  },
};

const cases: Record<string, (bench: Bench) => Promise<void>> = {
  async "publish sends the payload and the headers"({ nc, published, persisted }) {
    await new Pipeline(s.publish(nc, "out.a", { headers: { B: " 2 " } }))
      .transform(testMsg({ data: "é", headers: { A: "1" } }));
    await until(() => published().length);
    const [msg] = published();
    assert.deepEqual([msg.subject, msg.string(), [...msg.headers!], await persisted()], [
      "out.a",
      "é",
      [["A", ["1"]], ["B", ["2"]]],
      [],
    ]);
  },
  async "persist stores a redelivered message's outputs once"({ nc, published, persisted }) {
    const pipeline = new Pipeline(s.each(() => [1, 2], persist(nc, "kept.a")));
    const msg = testStoredMsg();
    for (const _ of [1, 2]) await pipeline.transform({ ...msg });
    assert.deepEqual([await persisted(), published()], [["1", "2"], []]);
  },
  async "request gets the reply, or an error with a code"({ nc, answer }) {
    answer("ask.*.double", (msg) => msg.json<number>() * 2);
    answer("ask.refused", () => Promise.reject(new Rejected(404, "no")));
    answer("ask.broken", () => Promise.reject(new Error("oops")));
    answer("ask.silent", never);
    const ask = (subject: string, timeoutMs = 20_000) =>
      new Pipeline(s.request(nc, subject, { timeoutMs })).transform(testMsg({ data: "21" }));
    assert.equal((await ask("ask.a.double")).string(), "42");
    const failed = [ask("ask.refused"), ask("ask.broken"), ask("ask.nobody"), ask("ask.silent", 9)];
    const errors = await Promise.all(failed.map(failureOf));
    assert.deepEqual(errors.map(({ name, code, message }) => `${name} ${code} ${message}`), [
      "Rejected 404 no",
      "Error 500 ask.broken answered 500: oops",
      "Error 503 the request to ask.nobody failed: no responders: 'ask.nobody'",
      "Error 504 the request to ask.silent failed: timeout",
    ]);
  },
  async "client calls serve, and one member of a queue group answers"({ nc, persisted }) {
    const { pipeline, sold } = shopService();
    const options = { subject: shop.subjects, queue: "shop", onError() {} };
    await using one = serve(nc, pipeline, options);
    await using other = serve(nc, pipeline, options);
    const api = client(nc, shop);
    const price = (item: string) => api.call("shop.:region.price", { item }, EU);
    assert.equal((await price("tea")).cents, 250);
    assert.equal((await failureOf(price("gone"))).code, 409);
    await api.send("shop.sold", { item: "tea" }, { persist: true });
    await Promise.all([one.stop(), other.stop()]);
    assert.deepEqual([sold, await persisted()], [["tea"], [`{"item":"tea"}`]]);
    assert.equal(one.stats.received + other.stats.received, 3);
    assert.equal((await failureOf(price("tea"))).code, 503);
  },
  async "closing it ends a runner, and refuses a send"({ nc }) {
    const runner = serve(nc, new Pipeline(), { subject: "a" });
    await nc.close();
    await assert.rejects(runner.done, /the connection was closed/);
    assert.throws(() => s.publish(nc, "out.a")(testMsg()), /closed connection/);
  },
};

for (const [kind, make] of Object.entries(benches)) {
  for (const [name, body] of Object.entries(cases)) {
    Deno.test(`${kind}: ${name}`, async () => {
      await using bench = await make();
      await body(bench);
    });
  }
}
