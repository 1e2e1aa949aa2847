import assert from "node:assert/strict";
import { withStreams } from "../streams.ts";
import { Pipeline } from "@msgpipe/msgpipe";
import { redrive } from "@msgpipe/msgpipe/jetstream";
import { guard, tap } from "@msgpipe/msgpipe/steps";
import { headersOf } from "../../support/basics.ts";

/** Makes dead letters of all that IN holds. */
async function failAll(t: Awaited<ReturnType<typeof withStreams>>) {
  await using _ = await t.start(guard(() => false));
  await t.settled();
}

Deno.test("redrive sends dead letters back once, to the consumer that failed them alone", async () => {
  await using t = await withStreams();
  for (const id of "abc") {
    await t.js.publish("in.a", id, {
      msgID: id,
      expect: { streamName: "IN" },
      headers: headersOf({ keep: id }),
    });
  }
  await using other = await t.start(new Pipeline(), { consumer: { durable_name: "other" } });
  await failAll(t);
  assert.equal((await t.stored("DEAD"))[0].header.get("Msgpipe-Original-Nats-Msg-Id"), "a");
  await t.js.publish("dead.note", "not a letter");

  assert.deepEqual(
    await redrive(t.nc, {
      stream: "DEAD",
      filter: (deadLetter) => deadLetter.headers.get("Nats-Msg-Id") === "b",
    }),
    { sent: 1, skipped: 2, failed: 0 },
  );
  const twice = await Promise.all([1, 2].map(() => redrive(t.nc, { stream: "DEAD" })));
  assert.deepEqual(twice.map((result) => result.failed), [0, 0]);
  const seen: string[] = [];
  await using _ = await t.start(tap((_, m) => seen.push(m.string() + m.headers!.get("keep"))));
  await Promise.all([t.settled(), t.settled("other")]);
  assert.deepEqual([seen, await t.texts("DEAD")], [["bb", "aa", "cc"], ["not a letter"]]);
  assert.deepEqual([other.stats.ok, other.stats.dropped], [3, 3]);
});

for (const maxPayload of [1024, 1024 * 1024]) {
  Deno.test(`a payload at or near a max_payload of ${maxPayload} is restored whole`, async () => {
    await using t = await withStreams({ config: `max_payload: ${maxPayload}` });
    const payloads = [0, 60, 150].map((spare) =>
      Uint8Array.from({ length: maxPayload - spare }, (_, i) => i * 7)
    );
    for (const [i, data] of payloads.entries()) {
      await t.nc.request("in.a", data, {
        timeout: 5000,
        headers: i ? headersOf({ a: "é" }) : undefined,
      });
    }
    await failAll(t);
    assert.deepEqual(await redrive(t.nc, { stream: "DEAD" }), { sent: 3, skipped: 0, failed: 0 });
    const restored = (await t.stored("IN")).slice(3);
    assert.deepEqual(restored.map((m) => m.data), payloads);
    assert.deepEqual(restored.map((m) => m.header.keys()), [[], ["a", "Msgpipe-Redrive"], [
      "a",
      "Msgpipe-Redrive",
      "Nats-Msg-Id",
    ]]);
    assert.deepEqual(await t.stored("DEAD"), []);
  });
}

Deno.test("a dead letter stays if its stream does not confirm it, or its consumer is gone", async () => {
  await using t = await withStreams();
  await t.send("x");
  await failAll(t);
  const onError = (error: unknown) => t.errors.push(error as Error);
  await t.jsm.streams.update("IN", { max_msgs: 1, discard: "new" });
  assert.equal((await redrive(t.nc, { stream: "DEAD", onError })).failed, 1);
  assert.match(t.errors.at(-1)!.message, /letter 1 of DEAD stays: .*maximum messages/);
  await t.jsm.consumers.delete("IN", "c");
  assert.equal((await redrive(t.nc, { stream: "DEAD", onError })).failed, 1);
  assert.match(t.errors.at(-1)!.message, /consumer "c" of "IN" is gone/);
  assert.deepEqual(await t.texts("DEAD"), ["x"]);
});
