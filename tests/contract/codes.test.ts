// Each code in the manual's table, for `call`, `stream` and a persisted `send`.
import assert from "node:assert/strict";
import { z } from "zod";
import { Pipeline } from "@msgpipe/msgpipe";
import { CallError, client, type ClientOptions, contract } from "@msgpipe/msgpipe/contract";
import { serve } from "@msgpipe/msgpipe/run";
import * as s from "@msgpipe/msgpipe/steps";
import { failureOf, until } from "../support/basics.ts";
import { setUp } from "../support/nats.ts";

const OPERATIONS = {
  call: { input: z.string(), output: z.number() },
  stream: { input: z.string(), yields: z.number() },
  send: { input: z.string() },
};
const MANUAL = Deno.readTextFileSync(new URL("../../docs/contracts.md", import.meta.url));
const USER = `{ user: a, password: b, permissions: { publish: { deny: "to.denied" } } }`;

for (const method of ["call", "stream", "send"] as const) {
  Deno.test(`${method} gives each code of the manual's table`, async () => {
    await using t = await setUp({ config: `authorization { users: [${USER}] }` }, {
      user: "a",
      pass: "b",
    });
    async function codeOf(
      whom: string,
      { input = "" as unknown, given = {}, options = {} as ClientOptions, nc = t.nc } = {},
    ): Promise<number> {
      const api = Object(client(nc, contract({ "to.:whom": OPERATIONS[method] }), options));
      const all = { params: { whom }, ...method === "send" && { persist: true }, ...given };
      const result = api[method]("to.:whom", input, all);
      const error = await failureOf(method === "stream" ? Array.fromAsync(result) : result);
      assert.ok(error instanceof CallError, `${error}`);
      return error.code;
    }
    const silent = t.collect("to.silent");
    /** Does something once the message has arrived, and nobody has answered it. */
    async function meanwhile(act: () => unknown, how: Parameters<typeof codeOf>[1]) {
      const before = silent.length;
      const code = codeOf("silent", { ...how, options: { timeoutMs: 60_000 } });
      await until(() => silent.length > before);
      await act();
      return code;
    }
    const seen = s.dedupe(s.tap(() => {}), { key: () => "same" });
    await using _seen = serve(t.nc, seen, { subject: "to.seen" });
    await using _drops = serve(t.nc, s.filter(() => false), { subject: "to.drops" });
    await using _echo = serve(t.nc, new Pipeline(), { subject: "to.echo" });
    await t.nc.request("to.seen", "", { timeout: 20_000 });
    const [cancel, closing] = [new AbortController(), await t.open()];
    // A send hears only a stream, so no answer of a service is its success or its failure.
    const brief = method === "send" ? { given: { timeoutMs: 100 } } : {};

    const cases: [number, () => Promise<number>][] = [
      [400, () => codeOf("echo", { input: 7 })],
      [403, () => codeOf("denied")],
      [409, () => codeOf("seen", brief)],
      [413, () => codeOf("echo", { input: "x".repeat(2 ** 20) })],
      [422, () => codeOf("drops", brief)],
      [499, () => meanwhile(() => cancel.abort(), { given: { signal: cancel.signal } })],
      [500, () => codeOf("echo", { options: { outgoing: () => Promise.reject(new Error("no")) } })],
      [502, () => codeOf("echo", brief)],
      [503, () => codeOf("nobody")],
      [503, () => meanwhile(() => closing.close(), { nc: closing })],
      [503, () => codeOf("echo", { nc: closing })],
      [504, () => codeOf("silent", { given: { timeoutMs: 20 } })],
    ];
    const rows = new Map([...MANUAL.matchAll(/^\| (\d{3}) +\|(.*)/gm)].map((m) => [+m[1], m[2]]));
    assert.deepEqual([...new Set(cases.map(([code]) => code))], [...rows.keys()]);
    for (const [code, run] of cases) {
      const applies = method !== "send" || !/\| no +\|$/.test(rows.get(code)!);
      assert.equal(await run(), applies ? code : 504);
    }
  });
}

Deno.test("an id that would not arrive as it is, is a 400", async () => {
  await using t = await setUp();
  await t.addStream("KEPT", { subjects: ["kept"] });
  const api = client(t.nc, contract({ kept: {} }));
  const send = (more: object) => api.send("kept", undefined, { persist: true, ...more });
  for (const id of [null, "", "a ", " a", "a\t", "a\u00a0", "a\nb", "\ud800", NaN, {}]) {
    for (const more of [{ id }, { headers: { "Nats-Msg-Id": id } }]) {
      assert.equal((await failureOf(send(more))).code, 400, `${id}`);
    }
  }
  const ids = ["a", "a b", "🙂", 7, "a"];
  for (const id of ids) await send({ id, headers: { "Nats-Msg-Id": undefined } });
  const stored = (await t.stored("KEPT")).map(({ header }) => header.get("Nats-Msg-Id"));
  assert.deepEqual(stored, ["a", "a b", "🙂", "7"]);
});
