import assert from "node:assert/strict";
import { Rejected } from "@msgpipe/msgpipe";
import { deadLetters, type DeadLettersOptions } from "@msgpipe/msgpipe/jetstream";
import { guard, tap } from "@msgpipe/msgpipe/steps";
import { freePort } from "../../../scripts/commands.ts";
import released from "../../fixtures/dead_letters.v1.json" with { type: "json" };
import withCauses from "../../fixtures/dead_letters_with_causes.v1.json" with { type: "json" };
import { headersOf, until } from "../../support/basics.ts";
import { addDeadLetters, numbered } from "../../support/dead_letters.ts";
import { type Streams, withStreams } from "../streams.ts";

const all = (t: Streams, options: Partial<DeadLettersOptions> = {}) =>
  Array.fromAsync(deadLetters(t.nc, { stream: "DEAD", ...options }));
const textOf = ({ data }: { data: Uint8Array }) => new TextDecoder().decode(data);

async function failAll(t: Streams, step: Parameters<Streams["start"]>[0] = guard(() => false)) {
  await using _ = await t.start(step, { attempts: 1 });
  await t.settled();
}

Deno.test("a dead letter has its id, its time, the Rejected code and the chain of causes", async () => {
  await using t = await withStreams();
  const circle = new Error("round");
  circle.cause = circle;
  const refused = Object.assign(new AggregateError([new Error("to ::1")], "all failed"), {
    code: "ECONNREFUSED",
  });
  const errors: Record<string, unknown> = {
    rejected: new Rejected(422, "no such item", { cause: new Error("no row\n7", { cause: "é" }) }),
    refused: new TypeError("fetch failed", { cause: refused }),
    quoted: new Error("saving: timeout", { cause: new Error("timeout") }),
    circle,
    data: new Error("invalid", { cause: [{ path: "qty" }] }),
    long: new Error("long", { cause: new Error("x".repeat(9000)) }),
  };
  await t.send(...Object.keys(errors));
  await failAll(t, tap((_, msg) => Promise.reject(errors[msg.string()])));

  const dead = await all(t);
  assert.deepEqual(dead.map(({ id, code, error, causes }) => [id, code, error, causes]), [
    [1, 422, "no such item", ["no row\n7", "é"]],
    [2, undefined, "fetch failed", ["ECONNREFUSED: all failed", "to ::1"]],
    [3, undefined, "saving: timeout", []],
    [4, undefined, "round", []],
    [5, undefined, "invalid", []],
    [6, undefined, "long", ["x".repeat(256)]],
  ]);
  assert.deepEqual(dead.map(({ time }) => time), (await t.stored("DEAD")).map((m) => m.time));
  assert.deepEqual(dead[0].headers.keys(), []);
});

Deno.test("the dead letter of a failed fetch says that the connection was refused", async () => {
  await using t = await withStreams();
  await t.send("x");
  const url = `http://127.0.0.1:${freePort()}`;
  await failAll(t, tap(() => fetch(url)));
  const [{ error, causes }] = await all(t);
  assert.match([error, ...causes].join(), /refused/i);
});

Deno.test("a dead letter in parts is read whole, and is discarded with its parts", async () => {
  await using t = await withStreams({ config: "max_payload: 1024" });
  await t.send("a".repeat(1000), "b".repeat(1000));
  await failAll(t, tap(() => Promise.reject(new Rejected(400, "bad", { cause: "why" }))));
  const before = (await t.stored("DEAD")).length;
  const [first, second] = await all(t);
  assert.deepEqual([textOf(first), first.code, first.causes], ["a".repeat(1000), 400, ["why"]]);
  const [twin] = await all(t);

  assert.deepEqual([await first.discard(), await first.discard()], [true, false]);
  assert.deepEqual([await twin.discard(), await first.redrive()], [false, false]);
  assert.equal((await t.stored("DEAD")).length, before / 2);
  assert.equal(await second.discard(), true);
  assert.deepEqual([await t.stored("DEAD"), (await t.stored("IN")).length], [[], 2]);
});

Deno.test("an edited dead letter reaches its consumer with the new payload and headers", async () => {
  await using t = await withStreams();
  const headers = headersOf({ Keep: "1", tenant: "old", Drop: "1", "Content-Length": "3" });
  await t.js.publish("in.a", "bad", { headers });
  await failAll(t);
  const [deadLetter] = await all(t);

  const wrong: [unknown, RegExp][] = [
    [{ data: { qty: 1 } }, /data must be text or bytes/],
    [{ payload: "x" }, /an option must be one of data, headers/],
    [{ headers: { "Nats-Msg-Id": "x" } }, /neither Nats- nor Msgpipe-/],
    [{ headers: { A: "x\ny" } }, /header A must be text with no line break/],
    [{ data: new Uint8Array(2 ** 20 + 1) }, /max_payload/],
  ];
  for (const [changes, cause] of wrong) {
    await assert.rejects(deadLetter.redrive(changes as never), cause);
  }
  assert.deepEqual(await t.texts("DEAD"), ["bad"]);

  const changes = { data: "edited", headers: { Tenant: "new", Drop: undefined } };
  assert.equal(await deadLetter.redrive(changes), true);
  const seen: unknown[] = [];
  await using _ = await t.start(tap((_, { headers, data }) => {
    seen.push(textOf({ data }), [...headers!].filter(([name]) => !/^(Nats|Msgpipe)-/.test(name)));
  }));
  await until(() => seen.length);
  assert.deepEqual(seen, ["edited", [["Keep", ["1"]], ["Tenant", ["new"]]]]);
  assert.deepEqual(await t.stored("DEAD"), []);
});

Deno.test("a dead letter that another run sent before the duplicate window is not sent again", async () => {
  await using t = await withStreams();
  await t.jsm.streams.update("IN", { duplicate_window: 2.5e9 });
  await t.jsm.consumers.add("IN", { durable_name: "c", ack_policy: "explicit" });
  await addDeadLetters(t.nc, numbered(1));
  const [[slow], [fast]] = [await all(t), await all(t)];
  assert.equal(await fast.redrive(), true);
  const probe = () => t.js.publish("in.probe", "probe", { msgID: "probe" });
  await probe();
  await until(async () => !(await probe()).duplicate);

  assert.equal(await slow.redrive(), false);
  assert.deepEqual(await t.texts("IN"), ["1", "probe", "probe"]);
});

Deno.test("a dead letter that cannot be read is reported, and those after it are still read", async () => {
  await using t = await withStreams();
  await addDeadLetters(t.nc, [
    { data: "", fields: { Parts: "99" } },
    { data: "future", fields: { Version: "2" } },
    { data: "sound", fields: { Causes: "not JSON" } },
  ]);
  const errors: string[] = [];
  const dead = await all(t, { onError: (error) => errors.push(`${error}`) });
  assert.deepEqual(dead.map((deadLetter) => [textOf(deadLetter), deadLetter.causes]), [[
    "sound",
    [],
  ]]);
  assert.equal(errors.length, 2);
  assert.match(errors[0], /letter 1 of DEAD cannot be read: .* part at sequence 99 is gone/);
  assert.match(errors[1], /letter 2 .* upgrade msgpipe/);
});

Deno.test("a stream that denies deletes is listed, and none of its dead letters is sent", async () => {
  await using t = await withStreams();
  await t.addStream("KEPT", { deny_delete: true });
  await t.jsm.consumers.add("IN", { durable_name: "c", ack_policy: "explicit" });
  await addDeadLetters(t.nc, [{ data: "x", subject: "kept.a" }]);
  const [deadLetter] = await all(t, { stream: "KEPT" });
  await assert.rejects(deadLetter.redrive(), { code: "DEAD_LETTER_STREAM_UNUSABLE" });
  await assert.rejects(deadLetter.discard(), /denies deletes/);
  assert.deepEqual(await t.stored("IN"), []);
  await assert.rejects(all(t, { stream: "NONE" }), { code: "STREAM_NOT_FOUND" });
  await assert.rejects(all(t, { subject: "a" } as never), /an option must be one of/);
});

Deno.test("stored dead letters open, whole and in parts, with causes and from before there were any", async () => {
  const causes = ["lookup failed", "no row for thé"];
  const cases = [
    { stored: released, expected: [[24, undefined, []], [800, undefined, []]] },
    { stored: withCauses, expected: [[5, 422, causes], [1000, 422, causes]] },
  ];
  for (const { stored, expected } of cases) {
    await using t = await withStreams();
    for (const { data, headers } of stored) {
      const firstValues = Object.entries(headers).map(([name, [value]]) => [name, value]);
      await t.js.publish("dead.in", data, { headers: headersOf(Object.fromEntries(firstValues)) });
    }
    assert.deepEqual(
      (await all(t)).map(({ data, code, causes }) => [data.length, code, causes]),
      expected,
    );
  }
});
