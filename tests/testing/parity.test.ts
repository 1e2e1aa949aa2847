/** One suite, run on the test messages and on real ones. */

import assert from "node:assert/strict";
import { AckPolicy, type JsMsg } from "@nats-io/jetstream";
import { headers, type Msg, type MsgHdrs, nuid } from "@nats-io/nats-core";
import { MutableMsg, Pipeline } from "@msgpipe/msgpipe";
import { json, map } from "@msgpipe/msgpipe/steps";
import { testMsg, type TestStoredMsg, testStoredMsg } from "@msgpipe/msgpipe/testing";
import { bytes, headersOf, until } from "../support/basics.ts";
import { IN_MEMORY, setUp } from "../support/nats.ts";

interface Sent {
  data?: string | Uint8Array;
  headers?: MsgHdrs;
}

/** Makes messages, each with the way to read all that it has sent back. */
interface Kit {
  core(sent: Sent, reply?: string): Promise<[Msg, () => Promise<readonly Msg[]>]>;
  stored(sent: Sent, deliveries?: number): Promise<[JsMsg, () => Promise<TestStoredMsg["acks"]>]>;
}

const fake: Kit = {
  core(sent, reply = "back.1") {
    const msg = testMsg({ ...sent, subject: "core.in", reply });
    return Promise.resolve([msg, () => Promise.resolve(msg.replies)]);
  },
  stored(sent, deliveryCount) {
    const names = { subject: "kept.in", stream: "KEPT", consumer: "reader" };
    const msg = testStoredMsg({ ...sent, ...names, deliveryCount });
    return Promise.resolve([msg, () => Promise.resolve(msg.acks)]);
  },
};

function real({ nc, js, jsm, collect, addStream }: Awaited<ReturnType<typeof setUp>>): Kit {
  return {
    async core({ data, headers }, reply = "back.1") {
      const [arrived, replies] = [collect("core.in"), collect("back.*")];
      nc.publish("core.in", data, { headers, ...reply && { reply } });
      await nc.flush();
      return [arrived[0], () => nc.flush().then(() => replies)];
    },
    async stored({ data, headers }, deliveries = 1) {
      await jsm.streams.delete("KEPT").catch(() => {});
      await addStream("KEPT", IN_MEMORY);
      await jsm.consumers.add("KEPT", { durable_name: "reader", ack_policy: AckPolicy.Explicit });
      nc.publish("kept.in", data, { headers, reply: nuid.next() });
      const consumer = await js.consumers.get("KEPT", "reader");
      let msg = (await consumer.next())!;
      while (msg.info.deliveryCount < deliveries) {
        msg.nak();
        msg = (await consumer.next())!;
      }
      const told = collect("$JS.ACK.>");
      return [msg, () => nc.flush().then(() => told.map((ack) => parseAck(ack.string())))];
    },
  };
}

function parseAck(text: string): TestStoredMsg["acks"][number] {
  const [verb, rest] = [text.split(" ")[0], text.split(" ").slice(1).join(" ")];
  if (verb === "-NAK") return { kind: "nak", ...rest && { delayMs: JSON.parse(rest).delay / 1e6 } };
  if (verb === "+TERM") return { kind: "term", ...rest && { reason: rest } };
  return { kind: verb === "+ACK" ? "ack" : "working" };
}

const suite: Record<string, (kit: Kit) => Promise<void>> = {
  async "the payload reads as bytes, text and JSON, and is a copy of what was sent"(kit) {
    for (const make of [kit.core, kit.stored]) {
      const data = bytes(`{"é":1}`);
      const [msg] = await make({ data });
      data.fill(0);
      assert.deepEqual([msg.string(), msg.json(), msg.data.length], [`{"é":1}`, { é: 1 }, 8]);
      const [empty] = await make({});
      assert.deepEqual([empty.data.length, empty.headers], [0, undefined]);
      assert.throws(() => empty.json(), SyntaxError);
    }
  },
  async "headers keep their case and their repeats"(kit) {
    const sent = headers();
    for (const [name, value] of ["a1", "a2", "A3"]) sent.append(name, ` ${value} `);
    for (const make of [kit.core, kit.stored]) {
      const [msg] = await make({ headers: sent });
      assert.deepEqual([...msg.headers!], [["a", ["1", "2"]], ["A", ["3"]]]);
      assert.equal((await make({ headers: headers() }))[0].headers, undefined);
    }
  },
  async "every reply arrives in order, as it was when it was sent"(kit) {
    const [msg, replies] = await kit.core({});
    const sent = headersOf({ N: "1" });
    assert.equal(msg.respond("one", { headers: sent, reply: "next" }), true);
    sent.set("N", "2");
    msg.respond();
    assert.deepEqual(
      (await replies()).map((m) => [m.subject, m.reply, m.string(), m.headers?.get("N")]),
      [["back.1", "next", "one", "1"], ["back.1", "", "", undefined]],
    );
  },
  async "a message with no reply subject sends nothing"(kit) {
    const [msg, replies] = await kit.core({}, "");
    assert.deepEqual([msg.reply, msg.respond("x"), new MutableMsg(msg).respond()], [
      "",
      false,
      false,
    ]);
    assert.deepEqual(await replies(), []);
  },
  async "a pipeline's result replies, with an error too, and to a changed subject"(kit) {
    const [msg, replies] = await kit.core({ data: "21" });
    const result = await new Pipeline(json<number>(), map((n) => n * 2)).transform(msg);
    result.respond(result.data);
    result.reply = "back.2";
    result.respondError(400, "no");
    assert.deepEqual(
      (await replies()).map((m) => [m.subject, m.string(), m.headers?.get("Nats-Service-Error")]),
      [["back.1", "42", undefined], ["back.2", "", "no"]],
    );
  },
  async "a stored message tells of its delivery"(kit) {
    for (const count of [1, 2]) {
      const [msg] = await kit.stored({}, count);
      const { stream, consumer, deliveryCount, streamSequence, deliverySequence, pending } =
        msg.info;
      assert.deepEqual(
        [msg.subject, msg.seq, msg.redelivered, stream, consumer],
        ["kept.in", 1, count > 1, "KEPT", "reader"],
      );
      assert.deepEqual([deliveryCount, streamSequence, deliverySequence, pending], [
        count,
        1,
        count,
        0,
      ]);
      assert.equal(msg.timestamp, msg.time.toISOString());
      assert.ok(Math.abs(Number(msg.timestampNanos) / 1e6 - msg.time.getTime()) <= 1);
    }
  },
  async "only the first of ack, nak and term counts, and working does not settle"(kit) {
    const settlers: [(msg: JsMsg) => void, unknown][] = [
      [(msg) => msg.ack(), { kind: "ack" }],
      [(msg) => msg.nak(), { kind: "nak" }],
      [(msg) => msg.nak(250), { kind: "nak", delayMs: 250 }],
      [(msg) => msg.term(), { kind: "term" }],
      [(msg) => msg.term("too old"), { kind: "term", reason: "too old" }],
    ];
    for (const [settle, expected] of settlers) {
      const [msg, acks] = await kit.stored({});
      msg.working();
      settle(msg);
      for (const [again] of settlers) again(msg);
      msg.working();
      assert.deepEqual(await acks(), [{ kind: "working" }, expected]);
    }
  },
  async "ackAck is true once, and a reply through a pipeline is no ack"(kit) {
    const [msg, acks] = await kit.stored({});
    const result = await new Pipeline().transform(msg);
    assert.deepEqual([result.source === msg, result.respond("x"), await acks()], [true, false, []]);
    assert.deepEqual([await msg.ackAck(), await msg.ackAck()], [true, false]);
    await until(async () => (await acks()).length);
    assert.deepEqual(await acks(), [{ kind: "ack" }]);
  },
};

Deno.test("test messages", async (t) => {
  for (const [name, check] of Object.entries(suite)) await t.step(name, () => check(fake));
});

Deno.test("real messages", async (t) => {
  await using nats = await setUp();
  for (const [name, check] of Object.entries(suite)) await t.step(name, () => check(real(nats)));
});

Deno.test("headers may be given as a record, with a list for repeats", () => {
  const { headers } = testMsg({ headers: { A: "1", append: ["2", "3"] } });
  assert.deepEqual([...headers!], [["A", ["1"]], ["append", ["2", "3"]]]);
});

Deno.test("what no server would deliver is refused, with the cause", () => {
  const wrong: [object, RegExp][] = [
    [{ subject: "a b" }, /subject must be/],
    [{ data: { qty: 1 } }, /use JSON.stringify/],
    [{ headers: { A: "1\n2" } }, /header A must be text with no line break/],
    [{ headers: { "A B": "1" } }, /a header's name must be/],
    [{ payload: "x" }, /an option must be one of/],
  ];
  for (const [options, cause] of wrong) {
    for (const make of [testMsg, testStoredMsg]) assert.throws(() => make(options), cause);
  }
  assert.throws(() => testMsg({ reply: "a b" }), /reply must be/);
  assert.throws(() => testStoredMsg({ seq: 0 }), /seq must be/);
  assert.throws(() => testStoredMsg({ stream: "a.b" }), /stream must be a name/);
});
