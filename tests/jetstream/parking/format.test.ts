import assert from "node:assert/strict";
import { infoOf } from "@msgpipe/msgpipe/jetstream";
import { tap } from "@msgpipe/msgpipe/steps";
import { keyToken, pack, unpack } from "../../../src/jetstream/parking/parked_message.ts";
import stored from "../../fixtures/parked_messages.v1.json" with { type: "json" };
import { bytes, until } from "../../support/basics.ts";
import { endpoints, series, withParking } from "./support.ts";

Deno.test("keys have the tokens of version 1, and its messages are written as they were", () => {
  for (const [key, token] of Object.entries(stored.tokens)) assert.equal(keyToken(key), token);
  const { repeat, times, token } = stored.longKey;
  assert.equal(keyToken(repeat.repeat(times)), token);
  for (const payload of stored.payloads.map(bytes)) {
    const { envelope, data } = unpack(1, payload);
    assert.deepEqual(pack(envelope, data), payload);
  }
});

Deno.test("parked messages of version 1 are listed, and run", async () => {
  await using t = await withParking();
  await t.jsm.consumers.add("IN", { durable_name: "c", ack_policy: "explicit" });
  await t.store.put(stored.place.key, JSON.stringify(stored.place.value));
  for (const payload of stored.payloads) await t.js.publish(stored.subject, payload);
  const [{ key, backlog, sequence, since, nextAttempt }] = await t.waiting();
  assert.deepEqual(
    [key, backlog, sequence, since.toISOString(), nextAttempt],
    ["acme.example/hook", 2, 7, "2025-12-25T16:00:00.000Z", undefined],
  );

  const seen: unknown[] = [];
  await using _ = await t.start(
    tap((_, msg) => {
      seen.push([
        msg.subject,
        infoOf(msg)!.streamSequence,
        msg.headers?.values("Tag"),
        msg.string(),
      ]);
    }),
    { consumer: "c" },
  );
  await t.drained();
  assert.deepEqual(seen, [["in.c.a", 7, ["one", "two"], "first\nline"], [
    "in.c.a",
    9,
    undefined,
    "",
  ]]);
});

Deno.test("a parked message of another version stays, is reported, and holds up only its key", async () => {
  await using t = await withParking();
  const { delivered, deliver } = endpoints();
  await t.js.publish("parked.IN.c.0.k-a", stored.payloads[0].replace(`"v":1`, `"v":2`));
  await t.send(["a1", ...series("b", 3)]);
  await using _ = await t.start(deliver);
  await until(() => t.errors.length > 0 && delivered.length === 3);
  assert.match(t.errors[0].message, /message 1 of the parking stream is no parked message/);
  assert.deepEqual([delivered, await t.parkedCount()], [series("b", 3), 1]);
  // The owner has also recorded the place, which this bucket lacked.
  const [{ parked, error }] = await t.waiting();
  assert.deepEqual([parked, error?.split(",")[0]], [true, "on parked.IN.c.0.k-a"]);
});
