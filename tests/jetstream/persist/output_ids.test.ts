import assert from "node:assert/strict";
import * as cockatiel from "cockatiel";
import { type MutableMsg, Pipeline } from "@msgpipe/msgpipe";
import { persist } from "@msgpipe/msgpipe/jetstream";
import * as s from "@msgpipe/msgpipe/steps";
import { testStoredMsg } from "@msgpipe/msgpipe/testing";
import { withStreams } from "../streams.ts";

type Step = (msg: MutableMsg) => MutableMsg | Promise<MutableMsg>;
const keep = (_: unknown, msg: MutableMsg) => msg;
const fail = s.tap(() => assert.fail("down"));
const firstTime = s.tap((_, msg) => assert.ok(Reflect.get(msg.source!, "redelivered")));

/** What is stored by two deliveries of one message, through the steps that `make` builds. */
async function outputsOf(make: (save: (text: string) => Step) => Step[]): Promise<string[]> {
  await using t = await withStreams();
  await t.js.publish("in.a", "x", { msgID: "arrived" });
  const save = (text: string) => new Pipeline(s.map(() => text), persist(t.nc, "out.a"));
  await using _ = await t.start(new Pipeline(s.text(), ...make(save), firstTime));
  await t.settled();
  return await t.texts("OUT");
}

Deno.test("an output is not taken for that of an attempt that has failed for good", async () => {
  const outputs = await outputsOf((save) => [
    s.recover(s.retry(new Pipeline(save("A"), fail), { backoff: 0 }), keep),
    s.recover(save("B"), keep),
  ]);
  assert.deepEqual(outputs, ["A", "B"]);
});

Deno.test("an output is not taken for that of an attempt that succeeded late", async () => {
  const lenient = cockatiel.timeout(300, cockatiel.TimeoutStrategy.Cooperative);
  const untilAborted = s.tap((_, { signal }) => new Promise((wake) => signal.onabort = wake));
  const outputs = await outputsOf((save) => [
    s.policy(lenient, new Pipeline(save("A"), untilAborted)),
    save("B"),
  ]);
  assert.deepEqual(outputs, ["A", "B"]);
});

Deno.test("a failure that is taken on one delivery only shifts no later id", async () => {
  const one = () => [1];
  const outputs = await outputsOf((save) => [
    s.recover(new Pipeline(firstTime, save("tried")), (_, msg) => save("caught")(msg)),
    s.recover(save("next"), keep),
    s.each(one, new Pipeline(firstTime, save("part")), {
      onError: (_, part) => save("bad part")(part),
    }),
    s.each(one, save("next part")),
    save("last"),
  ]);
  assert.deepEqual(outputs, ["caught", "next", "bad part", "next part", "last", "tried", "part"]);
});

Deno.test("each attempt gives its parts the ids of the first", async () => {
  let tries = 0;
  const thirdTime = s.tap(() => assert.ok(++tries > 2));
  const outputs = await outputsOf((save) => [
    s.retry(new Pipeline(s.broadcast(save("A")), thirdTime), { backoff: 0 }),
    s.broadcast(save("B")),
  ]);
  assert.deepEqual(outputs, ["A", "B"]);
});

Deno.test("an id set in one part does not make the others forward the arrived one", async () => {
  const outputs = await outputsOf((save) => [
    s.correlate(),
    s.each(
      () => [1, 2, 3],
      new Pipeline(s.when((n) => n === 1, s.setHeader("Nats-Msg-Id", "own")), save("part")),
    ),
  ]);
  assert.deepEqual(outputs, ["part", "part", "part"]);
});

Deno.test("in your own loop, outputs that differ only in a header are both stored", async () => {
  await using t = await withStreams();
  const delivery = testStoredMsg({ data: "x" });
  for (const to of ["a", "b", "b"]) {
    await new Pipeline(s.correlate(), s.setHeader("To", to), persist(t.nc, "out.a"))
      .transform(delivery);
  }
  assert.deepEqual((await t.stored("OUT")).map(({ header }) => header.get("To")), ["a", "b"]);
});

Deno.test("an id may be a number, unless it may have been rounded", async () => {
  await using t = await withStreams();
  await new Pipeline(persist(t.nc, "out.a", { id: () => 0 })).transform(testStoredMsg());
  assert.equal((await t.stored("OUT"))[0].header.get("Nats-Msg-Id"), "0");
  await assert.rejects(
    new Pipeline(persist(t.nc, "out.a", { id: () => 2 ** 53 })).transform(testStoredMsg()),
    { code: 400 },
  );
});
