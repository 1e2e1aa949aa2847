import assert from "node:assert/strict";
import * as fc from "fast-check";
import { headers, MsgHdrsImpl } from "@nats-io/nats-core";
import { MutableMsg, Pipeline } from "@msgpipe/msgpipe";
import { bytes, headersOf } from "../support/basics.ts";

Deno.test("a message with no source has empty fields, and cannot respond", () => {
  const m = new MutableMsg();
  assert.deepEqual([m.subject, m.reply, m.sid, m.data.length, m.headers, m.publisher, m.source], [
    "",
    "",
    0,
    0,
    undefined,
    undefined,
    undefined,
  ]);
  assert.throws(() => m.respond("x"), /publisher is not set/);
});

Deno.test("making copies, and passing them through steps, reads nothing of the source", async () => {
  const read: PropertyKey[] = [];
  const source = new Proxy({ subject: "a", data: bytes("x") }, {
    get: (target, key) => (read.push(key), Reflect.get(target, key)),
  });
  const result = await new Pipeline(MutableMsg.fromMsg, (m) => new MutableMsg(m)).transform(source);
  assert.deepEqual(read, []);
  assert.equal(result.subject, "a");
  assert.deepEqual(read, ["subject"]);
});

Deno.test("a chain of 200,000 copies reads straight from the first source", () => {
  const source = { subject: "a", data: bytes("x") };
  let m = new MutableMsg(source);
  for (let i = 0; i < 200_000; i++) m = new MutableMsg(m);
  assert.equal(m.source, source);
  assert.equal(m.data, source.data);
  assert.equal(m.signal.aborted, false);
});

Deno.test("copied headers keep repeated values, letter case and status", () => {
  const original = new MsgHdrsImpl(503, "");
  original.append("a", "1");
  original.append("a", "2");
  original.append("A", "3");
  const copy = new MutableMsg({ subject: "a", data: bytes(""), headers: original }).headers!;
  assert.deepEqual([[...copy], copy.code], [[["a", ["1", "2"]], ["A", ["3"]]], 503]);
  copy.append("a", "4");
  assert.deepEqual(original.values("a"), ["1", "2"]);
});

Deno.test("a value is encoded once, for all copies, and setting data clears it", () => {
  let encodings = 0;
  const m = new MutableMsg();
  m.value = { toJSON: () => ++encodings };
  const copy = new MutableMsg(m);
  assert.equal(encodings, 0);
  assert.deepEqual([m.string(), copy.string(), copy.json()], ["1", "1", 1]);
  m.data = bytes("x");
  assert.equal(m.value, undefined);
});

Deno.test("any sequence of copies and edits behaves like an eager model", async () => {
  const word = fc.constantFrom("a", "A", "b", "");
  const name = fc.constantFrom("x", "X", "y");
  const kind = fc.constantFrom(
    "copy",
    "copy",
    "subject",
    "reply",
    "data",
    "value",
    "context",
    "take",
    "append",
    "delete",
    "assign",
    "clear",
  );
  const ops = fc.array(fc.tuple(kind, fc.nat(), name, word), { maxLength: 40, size: "max" });
  type Entries = Map<string, string[]>;
  type Model = {
    subject: string;
    reply: string;
    text: string;
    value?: string;
    context: Record<string, string>;
    headers?: Entries;
  };

  await fc.assert(
    fc.property(ops, fc.boolean(), (ops, hasHeaders) => {
      const source = {
        subject: "s",
        reply: "r",
        data: bytes("d"),
        headers: hasHeaders ? headersOf({ x: "0" }) : undefined,
      };
      const all: [MutableMsg, Model][] = [[new MutableMsg(source), {
        subject: "s",
        reply: "r",
        text: "d",
        context: {},
        headers: hasHeaders ? new Map([["x", ["0"]]]) : undefined,
      }]];
      const taken: [ReturnType<typeof headers>, Entries][] = [];
      for (const [kind, pick, name, word] of ops) {
        const [real, model] = all[pick % all.length];
        const held = taken[pick % taken.length];
        if (kind === "copy") all.push([MutableMsg.fromMsg(real), structuredClone(model)]);
        if (kind === "subject" || kind === "reply") real[kind] = model[kind] = word;
        if (kind === "data") [real.data, model.text, model.value] = [bytes(word), word, undefined];
        if (kind === "value") [real.value, model.text, model.value] = [word, `"${word}"`, word];
        if (kind === "context") real.context[name] = model.context[name] = word;
        if (kind === "take" && real.headers) taken.push([real.headers, model.headers!]);
        if (kind === "assign") taken.push([real.headers = headers(), model.headers = new Map()]);
        if (kind === "clear") real.headers = model.headers = undefined;
        if (kind === "delete") held?.forEach((one) => one.delete(name));
        if (kind === "append" && held) {
          held[0].append(name, word);
          held[1].set(name, [...held[1].get(name) ?? [], word]);
        }
      }
      for (const [real, model] of all) {
        assert.deepEqual([
          real.subject,
          real.reply,
          real.string(),
          real.value,
          real.context,
          real.headers && new Map(real.headers),
        ], [model.subject, model.reply, model.text, model.value, model.context, model.headers]);
      }
      assert.deepEqual([...source.headers ?? []], hasHeaders ? [["x", ["0"]]] : []);
    }),
    { seed: 1, numRuns: 1000 },
  );
});
