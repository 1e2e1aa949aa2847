// What `dead ls` prints, passed back as a filter.

import assert from "node:assert/strict";
import { deadLetters } from "@msgpipe/msgpipe/jetstream";
import { FILTER_FLAGS, testsOf } from "../../cli/dead/filters.ts";
import { Arguments } from "../../cli/shared/arguments.ts";
import type { ReadableDeadLetter } from "../../src/jetstream/dead_letters/stored_dead_letter.ts";
import { failRest } from "../jetstream/dead_letters/support.ts";
import { type Streams, withStreams } from "../jetstream/streams.ts";
import { addDeadLetters } from "../support/dead_letters.ts";
import { commandFor } from "./support.ts";

/** Gives a function from filters to the ids that they choose. It spares a process for each case. */
async function chooser(t: Streams) {
  const dead = await Array.fromAsync(
    deadLetters(t.nc, { stream: "DEAD" }),
  ) as ReadableDeadLetter[];
  return (...words: string[]) => {
    const tests = testsOf(new Arguments({ name: "", flags: { FILTER_FLAGS } }, words));
    return dead.filter((deadLetter) => tests.every((test) => test(deadLetter))).map(({ id }) => id);
  };
}

const deadLettersWith = (...list: Record<string, string>[]) =>
  list.map((fields, at) => ({ data: `${at + 1}`, fields }));

Deno.test("each cell that ls prints finds its dead letters again", async () => {
  await using t = await withStreams();
  await addDeadLetters(
    t.nc,
    deadLettersWith(
      {
        Stream: "ORDERS",
        Consumer: "worker",
        Step: "json",
        Code: "400",
        Error: "order 17 has no qty",
      },
      {
        Stream: "ORDERS",
        Consumer: "worker",
        Step: "json",
        Code: "400",
        Error: "order 9 has no qty",
      },
      { Stream: "BILLS", Consumer: "worker", Step: "", Error: `${"long ".repeat(60)}at 10.0.0.7` },
      { Subject: "in.\u202e", Step: "a\x07", Error: "Bell\x07", Causes: `["two\\nlines"]` },
    ),
  );
  using cli = commandFor(t.server);
  const choose = await chooser(t);
  const rows = async (...flags: string[]) =>
    (await cli.ok(["dead", "ls", "DEAD", ...flags])).trimEnd().split("\n")
      .map((line) => line.split(/ {2,}/));

  const groups = (await rows()).slice(1, -1);
  assert.equal(groups.length, 3);
  for (const [at, [group, , first, , , consumer, step, error]] of groups.entries()) {
    const ids = [[1, 2], [3], [4]][at];
    for (const [flag, cell] of Object.entries({ group, consumer, step, text: error })) {
      assert.deepEqual(choose(`--${flag}`, cell), ids, `${flag} ${cell}`);
    }
    assert.deepEqual(choose("--group", group, "--newer-than", first), ids);
    assert.deepEqual(choose("--group", group, "--older-than", first), []);
  }

  const lines = await rows("--letters");
  assert.equal(lines.length, 4);
  for (const [id, time, consumer, subject, step, text] of lines) {
    const cells = Object.entries({ "newer-than": time, consumer, subject, step, text });
    assert.deepEqual(choose(...cells.flatMap(([flag, cell]) => [`--${flag}`, cell])), [Number(id)]);
  }
  assert.deepEqual([choose("--text", "order # has"), choose("--text", "400")], [[1, 2], []]);
  assert.deepEqual([choose("--subject", "*.a"), choose("--subject", "out.>")], [[1, 2, 3], []]);
  for (const time of ["2026-02-31T00:00:00Z", "2026-01-01", "2026-01-01T00:00:00"]) {
    assert.throws(() => choose("--older-than", time), /must be a time such as/);
  }
});

Deno.test("a consumer's name covers its partitions, and a change needs it to be of one stream", async () => {
  await using t = await withStreams();
  await addDeadLetters(
    t.nc,
    deadLettersWith(
      { Consumer: "ledger-0", Subject: "in.0.a" },
      { Consumer: "ledger-12", Subject: "in.12.b", Step: "provide user" },
      { Consumer: "ledger-2024", Subject: "in.a" },
      { Consumer: "ledger", Stream: "OTHER" },
    ),
  );
  const choose = await chooser(t);
  const names = ["IN.ledger", "IN.ledger-12", "ledger-2024", "ledger", "IN.ledge"];
  assert.deepEqual(names.map((name) => choose("--consumer", name)), [
    [1, 2],
    [2],
    [3],
    [1, 2, 4],
    [],
  ]);
  assert.deepEqual(["provide", "provide user"].map((name) => choose("--step", name)), [[2], [2]]);

  using cli = commandFor(t.server);
  const which = /--consumer IN.ledger or --consumer OTHER.ledger/;
  await cli.refuses(["dead", "discard", "DEAD", "--yes", "--consumer", "ledger"], 2, which);
  await cli.refuses(["dead", "redrive", "DEAD", "--consumer", "ledger"], 2, which);
  await cli.ok(["dead", "discard", "DEAD", "--yes", "--consumer", "IN.ledger"]);
  assert.deepEqual(await t.texts("DEAD"), ["3", "4"]);
  await cli.ok(["dead", "discard", "DEAD", "--yes", "--consumer", "ledger"]);
  assert.deepEqual(await t.texts("DEAD"), ["3"]);
});

Deno.test("a dead letter is found by its message's id, sequence or content", async () => {
  await using t = await withStreams({ config: "max_payload: 1024" });
  await t.js.publish("in.a", "first", { msgID: "evt_3" });
  await t.js.publish("in.a", `{"id":"EVT_3"}`, { msgID: "evt_30" });
  await t.js.publish("in.evt_3", new Uint8Array([0xff, 0xfe]));
  await t.js.publish("in.a", `${"stored in parts ".repeat(60)}für evt_4`);
  await failRest(t, "IN");
  const choose = await chooser(t);
  const large = choose("--sequence", "4");
  assert.equal(large.length, 1);
  assert.deepEqual([choose("--msg-id", "evt_3"), choose("--msg-id", "evt")], [[1], []]);
  assert.deepEqual(choose("--contains", "evt_3"), [1, 2, 3]);
  assert.deepEqual([choose("--contains", "FÜR evt_4"), choose("--text", "evt_3")], [large, []]);
});
