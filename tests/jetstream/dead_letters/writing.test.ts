// A message is terminated only when its dead letter exists.

import assert from "node:assert/strict";
import type { StreamConfig } from "@nats-io/jetstream";
import { deadLetters } from "@msgpipe/msgpipe/jetstream";
import { guard } from "@msgpipe/msgpipe/steps";
import { until } from "../../support/basics.ts";
import { addDeadLetters, numbered, numbers } from "../../support/dead_letters.ts";
import { IN_MEMORY, isAtLeast } from "../../support/nats.ts";
import { type Streams, withStreams } from "../streams.ts";
import { failRest } from "./support.ts";

const reject = guard(() => false);
const payloads = (t: Streams) =>
  Array.fromAsync(
    deadLetters(t.nc, { stream: "DEAD", onError() {} }),
    ({ data }) => new TextDecoder().decode(data),
  );

async function remakeDead(t: Streams, config: Partial<StreamConfig>): Promise<void> {
  await t.jsm.streams.delete("DEAD");
  await t.addStream("DEAD", { ...IN_MEMORY, ...config });
}

/** Sends a message to a running worker, and gives the reason why it got no dead letter. */
async function staysBecause(t: Streams, payload: string): Promise<string> {
  await t.send(payload);
  const reason = () => t.errors.find(({ message }) => message.includes("the message stays"));
  await until(reason);
  assert.equal((await t.jsm.consumers.info("IN", "c")).num_ack_pending, 1);
  return reason()!.message;
}

async function replay(t: Streams): Promise<void> {
  await t.jsm.consumers.delete("IN", "c");
  await failRest(t, "IN");
}

Deno.test("a replay within the duplicate window writes a purged dead letter again, and duplicates no other", async () => {
  await using t = await withStreams({ config: "max_payload: 2048" });
  const texts = ["small", "x".repeat(2000)];
  await t.send(...texts);
  await failRest(t, "IN");
  for (const _ of [1, 2]) {
    await t.jsm.streams.purge("DEAD");
    await replay(t);
    assert.deepEqual(await payloads(t), texts);
    await replay(t);
    assert.deepEqual(await payloads(t), texts);
  }
});

Deno.test("a dead letter that has lost a part is written again whole", async () => {
  await using t = await withStreams({ config: "max_payload: 2048" });
  await t.send("x".repeat(2000));
  await failRest(t, "IN");
  await t.jsm.streams.deleteMessage("DEAD", 2);
  await replay(t);
  assert.deepEqual(await payloads(t), ["x".repeat(2000)]);
});

const TOO_SMALL: [Partial<StreamConfig>, RegExp][] = [
  [{ max_bytes: 3000 }, /max_bytes 3000, and the letter needs/],
  [{ max_bytes: 3000, max_msg_size: 1000 }, /max_bytes 3000, and the letter needs/],
  [{ max_msgs: 4, max_msg_size: 1000 }, /max_msgs 4, and the letter needs 5/],
  [{ max_msgs_per_subject: 4, max_msg_size: 1000 }, /max_msgs_per_subject 4, and the letter/],
  [{ max_msgs: 5, max_msg_size: 1000, discard: "new" }, /"DEAD" is full/],
];

for (const [config, reason] of TOO_SMALL) {
  Deno.test(`a message stays, and older dead letters too, if its dead letter is too much for ${JSON.stringify(config)}`, async () => {
    await using t = await withStreams();
    await using _ = await t.start(reject);
    // The limits come after the start, and are heeded all the same.
    await remakeDead(t, config);
    await addDeadLetters(t.nc, numbered(2));
    assert.match(await staysBecause(t, "x".repeat(3000)), reason);
    assert.deepEqual(await t.texts("DEAD"), ["1", "2"]);
  });
}

Deno.test("a message stays if the dead-letter stream has lost the consumer that kept them", async () => {
  await using t = await withStreams();
  await remakeDead(t, { retention: "interest" });
  await t.jsm.consumers.add("DEAD", { durable_name: "keeper", ack_policy: "explicit" });
  await using _ = await t.start(reject);
  await t.jsm.consumers.delete("DEAD", "keeper");
  assert.match(await staysBecause(t, "x"), /interest retention and no consumer/);
});

Deno.test("a stream that discards old dead letters is reported once, when it first does", async () => {
  await using t = await withStreams();
  await remakeDead(t, { max_msgs: 3 });
  const reports = () => t.errors.filter(({ message }) => /push out the oldest/.test(message));
  await using _ = await t.start(reject);
  await t.send(...numbers(3));
  await until(async () => (await t.stored("DEAD")).length === 3);
  await t.settled();
  assert.equal(reports().length, 0);
  await t.send("4", "5");
  await until(async () => (await t.texts("DEAD")).includes("5"));
  await t.settled();
  assert.equal(reports().length, 1);
});

Deno.test("a stream in which no dead letter could last is refused at the start", async () => {
  await using t = await withStreams();
  const cases: [Partial<StreamConfig>, RegExp][] = [
    [{ max_bytes: 150 }, /max_bytes 150, in which no dead letter fits/],
    [{ max_msg_size: 150 }, /max_msg_size 150, in which no dead letter fits/],
    [{ max_msgs: 1 }, /max_msgs 1; set that to -1/],
  ];
  if (isAtLeast("2.12")) cases.push([{ allow_msg_counter: true }, /takes only increments/]);
  for (const [config, message] of cases) {
    await remakeDead(t, config);
    await assert.rejects(t.start(reject), { code: "DEAD_LETTER_STREAM_UNUSABLE", message });
  }
});
