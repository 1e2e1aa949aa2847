import assert from "node:assert/strict";
import { fold } from "../../cli/dead/groups.ts";
import { withStreams } from "../jetstream/streams.ts";
import { addDeadLetters, type MadeDeadLetter, numbered, numbers } from "../support/dead_letters.ts";
import { commandFor } from "./support.ts";

const REFUSED = { Error: "fetch failed", Causes: `["connect ECONNREFUSED 10.0.0.7:5432"]` };
const MIXED: MadeDeadLetter[] = [
  { data: "a", fields: { Step: "json", Code: "400", Error: "order 17 has no qty" } },
  { data: "b", fields: REFUSED },
  { data: "c", fields: { Step: "json", Code: "400", Error: "order 9001 has no qty" } },
  { data: "d", fields: { ...REFUSED, Consumer: "other" }, subject: "dead.other" },
];

async function withDeadLetters(deadLetters: MadeDeadLetter[]) {
  const t = await withStreams();
  for (const durable_name of ["c", "other"]) {
    await t.jsm.consumers.add("IN", { durable_name, ack_policy: "explicit" });
  }
  await addDeadLetters(t.nc, deadLetters);
  return t;
}

Deno.test("numbers and ids are folded, and words are not", () => {
  const folded = {
    "order 17 costs -3.50 at 2024-01-31T09:30:00Z": "order # costs # at #",
    "no user 0b1c2d3e-aaaa-4bbb-8ccc-abcdefabcdef in shard-7": "no user # in shard-#",
    "cus_9XkQ2 and deadbeefcafe and QWERTYUIOPASDFGHJKLZXC": "cus_# and # and #",
    "ECONNREFUSED 10.0.0.7:5432, a bad ConnectionTimeoutError":
      "ECONNREFUSED #, a bad ConnectionTimeoutError",
    "HTTP 404 from shop 404": "HTTP 404 from shop #",
    "HTTP/1.1 503, status code 429, status: 500 after 200 ms":
      "HTTP/# 503, status code 429, status: 500 after # ms",
    "order 502 got 502 Bad Gateway": "order # got 502 Bad Gateway",
  };
  assert.deepEqual(Object.keys(folded).map(fold), Object.values(folded));
});

Deno.test("ls groups dead letters by consumer, step and error, with counts and times", async () => {
  await using t = await withDeadLetters(MIXED);
  using cli = commandFor(t.server);
  const times = (await t.stored("DEAD")).map(({ time }) => time.toISOString());
  const { total, groups } = await cli.json(["dead", "ls", "DEAD"]);
  const refused = "fetch failed: connect ECONNREFUSED #";
  assert.equal(total, 4);
  assert.deepEqual(
    groups.map((
      one: Record<string, unknown>,
    ) => [one.count, one.consumer, one.step, one.error, one.first, one.last]),
    [
      [2, "c", "json", "order # has no qty", times[0], times[2]],
      [1, "c", "save", refused, times[1], times[1]],
      [1, "other", "save", refused, times[3], times[3]],
    ],
  );
  const text = await cli.ok(["dead", "ls", "DEAD"]);
  assert.match(
    text,
    RegExp(`^${groups[0].group} +2 .* 1 +IN.c +json +400 order # has no qty$`, "m"),
  );
  assert.match(text, /4 letters in 3 groups\.\n$/);
  assert.equal(await cli.ok(["dead", "ls", "OUT"]), "No dead letters.\n");

  const chosen: [string[], number[]][] = [
    [["--group", groups[0].group, "--group", groups[2].group], [1, 3, 4]],
    [["--consumer", "c", "--step", "save"], [2]],
    [["--code", "400"], [1, 3]],
    [["--text", "econnrefused"], [2, 4]],
    [["--newer-than", "1h", "--dead-letter", "*.other"], [4]],
    [["--older-than", "1h"], []],
    [["--newer-than", "0s"], []],
    [["--older-than", "0s"], [1, 2, 3, 4]],
  ];
  for (const [filters, ids] of chosen) {
    const lines = await cli.ok(["dead", "ls", "DEAD", "--letters", "--json", ...filters]);
    assert.deepEqual(
      lines.split("\n").slice(0, -1).map((line) => JSON.parse(line).id),
      ids,
      `${filters}`,
    );
  }
});

Deno.test("one cause on three partitions is one group, and two HTTP statuses are two", async () => {
  await using t = await withDeadLetters([0, 1, 2, 2].map((partition, at) => ({
    data: "",
    fields: {
      Consumer: `hooks-${partition}`,
      Subject: `in.${partition}.a`,
      Error: at < 3 ? "HTTP 404" : "HTTP 500",
    },
  })));
  using cli = commandFor(t.server);
  const { stdout, stderr } = await cli.run(["dead", "ls", "DEAD", "--text", "evt_3"]);
  assert.deepEqual([stdout, /use --contains/.test(stderr)], ["No dead letters.\n", true]);
  assert.match(
    await cli.ok(["dead", "ls", "DEAD"]),
    / 3 .* IN.hooks +save +HTTP 404\n.* 1 .* IN.hooks +save +HTTP 500\n4 letters in 2 groups/,
  );
});

Deno.test("ls keeps 1,000 groups and counts the rest, and a closed pipe ends it quietly", async () => {
  const word = (n: string) => n.replace(/\d/g, (digit) => "ghijklmnop"[Number(digit)]);
  await using t = await withDeadLetters(
    numbers(3000).map((n) => ({ data: n, fields: { Error: word(n) } })),
  );
  using cli = commandFor(t.server);
  const { groups, ungrouped } = await cli.json(["dead", "ls", "DEAD"]);
  assert.deepEqual([groups.length, ungrouped], [1000, 2000]);
  await using piped = cli.inShell(["dead", "ls", "DEAD", "--letters"], "| head -1");
  assert.deepEqual([await piped.exitCode(), piped.output.stderr], [0, ""]);
  assert.match(piped.output.stdout, /^1 .* save {2}h\n$/);
});

Deno.test("show prints a dead letter with no control character and no credential", async () => {
  const nasty = "\x1b[2J\x07\x9b\u202e!";
  const data = `line 1\r\nline 2 ${nasty}`;
  await using t = await withDeadLetters([{
    data,
    fields: {
      Error: nasty,
      Step: nasty,
      Subject: `in.${nasty}`,
      Causes: JSON.stringify([`a\n${nasty}`]),
    },
    headers: {
      Note: nasty,
      Authorization: "Bearer hush",
      AccessToken: "hush",
      authToken: "hush",
      ClientSecret: "hush",
      "X-Auth-Key": "hush",
    },
  }]);
  using cli = commandFor(t.server);
  const commands = [["show", "DEAD", "1"], ["ls", "DEAD"], ["ls", "DEAD", "--letters"], [
    "redrive",
    "DEAD",
    "1",
  ]];
  for (const args of commands.flatMap((args) => [args, [...args, "--json"]])) {
    const { stdout, stderr } = await cli.run(["dead", ...args]);
    assert.match(stdout + stderr, /\\u001b\[2J/);
    assert.doesNotMatch((stdout + stderr).replaceAll("\n", ""), /\p{Cc}|\u202e|hush/u);
  }
  const shown = await cli.json(["dead", "show", "DEAD", "1", "--save", "saved"]);
  assert.deepEqual([shown.data, shown.error, shown.headers.Note], [data, nasty, [nasty]]);
  assert.equal(await Deno.readTextFile(`${cli.dir}/saved`), data);
  await cli.refuses(["dead", "show", "DEAD", "1", "--save", "saved"], 2, /it exists/);
});

Deno.test("redrive takes a dry run, an edited payload and a filter, and says why a dead letter stays", async () => {
  await using t = await withDeadLetters(MIXED);
  using cli = commandFor(t.server);
  await t.jsm.consumers.delete("IN", "other");
  const dry = await cli.refuses(
    ["dead", "redrive", "DEAD", "--all", "--dry-run"],
    1,
    /letter 4 would stay: its consumer/,
  );
  assert.match(dry, /^3 .* order 9001 has no qty\nWould send back 3 letters; 1 would stay\./m);
  await cli.refuses(["dead", "redrive", "DEAD", "1", "99"], 5, /no dead letter 99/);
  assert.deepEqual(await t.stored("IN"), []);

  const edited = ["3", "--data", cli.file("edited", "C"), "--header", "By: me"];
  assert.equal(await cli.ok(["dead", "redrive", "DEAD", ...edited]), "Sent back 1 letter.\n");
  assert.equal((await t.stored("IN"))[0].header.get("By"), "me");
  assert.deepEqual(await cli.json(["dead", "redrive", "DEAD", "--code", "400"]), {
    sent: 1,
    already: 0,
    failed: 0,
    dryRun: false,
  });
  await cli.refuses(["dead", "redrive", "DEAD", "--all"], 1, /letter 4 stays: .* is gone/);
  assert.deepEqual([await t.texts("IN"), await t.texts("DEAD")], [["C", "a", "b"], ["d"]]);
});

Deno.test("a redrive with a rate is slow enough to interrupt, and the next run sends the rest", async () => {
  await using t = await withDeadLetters(numbered(600));
  using cli = commandFor(t.server);
  await using slow = cli.launch(["dead", "redrive", "DEAD", "--all", "--rate", "2", "--json"]);
  await slow.waitFor(async () => (await t.stored("IN")).length >= 2);
  assert.equal(await slow.interrupt(), 130);
  const { sent } = JSON.parse(slow.output.stdout);
  assert.deepEqual([await t.texts("IN"), (await t.texts("DEAD"))[0]], [
    numbers(sent),
    `${sent + 1}`,
  ]);

  await using rest = cli.onTerminal(["dead", "redrive", "DEAD", "--all"]);
  assert.equal(await rest.exitCode(), 0);
  await rest.child.stdin.close();
  assert.ok(rest.output.stdout.includes("\r\x1b[KSent back 1 letter"), rest.output.stdout);
  assert.deepEqual(await t.texts("IN"), numbers(600));
});

Deno.test("discard asks on a terminal, needs --yes elsewhere, and spares what came meanwhile", async () => {
  await using t = await withDeadLetters(MIXED);
  using cli = commandFor(t.server);
  const args = ["dead", "discard", "DEAD", "--code", "400"];
  await cli.refuses(args, 2, /give --yes/);
  assert.match(await cli.ok([...args, "--dry-run"]), /Would discard 2 letters/);
  for (const [answer, code, left] of [["", 1, "abcd"], ["y", 0, "bde"]] as const) {
    await using asking = cli.onTerminal(args);
    await asking.prints(/Discard 2 letters of DEAD for good\?/);
    if (answer) await addDeadLetters(t.nc, [{ ...MIXED[0], data: "e" }]);
    const keyboard = asking.child.stdin.getWriter();
    await keyboard.write(new TextEncoder().encode(`${answer}\n`));
    assert.equal(await asking.exitCode(), code);
    await keyboard.close();
    assert.equal((await t.texts("DEAD")).join(""), left);
  }
  assert.equal((await cli.json(["dead", "discard", "DEAD", "2", "5", "-y"])).discarded, 2);
  assert.deepEqual(await t.texts("DEAD"), ["d"]);
});

Deno.test("a damaged dead letter is named, and is discarded without what it wrongly names", async () => {
  await using t = await withDeadLetters([{ data: "sound" }, {
    data: "",
    fields: { Parts: "1,99" },
    headers: { "Nats-Msg-Id": "x" },
  }]);
  using cli = commandFor(t.server);
  await cli.refuses(["dead", "ls", "DEAD"], 0, /letter 2 cannot be read/);
  await cli.refuses(["dead", "redrive", "DEAD", "2"], 1, /letter 2 stays: .* part/);
  await cli.ok(["dead", "discard", "DEAD", "2", "--yes"]);
  assert.deepEqual(await t.texts("DEAD"), ["sound"]);
});

Deno.test("a wrong choice of dead letters is refused, and none is touched", async () => {
  await using t = await withDeadLetters(MIXED);
  using cli = commandFor(t.server);
  const discard = ["dead", "discard", "DEAD", "--yes"];
  await cli.refuses(discard, 2, /ids, by filters .* or with --all/);
  await cli.refuses([...discard, "--text", ""], 2, /--text needs a value/);
  await cli.refuses([...discard, "--text", "--dry-run"], 2, /--text needs a value/);
  await cli.refuses([...discard, "--all", "--dryrun"], 2, /did you mean "--dry-run"/);
  await cli.refuses([...discard, "--older-than", "7"], 2, /a time such as/);
  await cli.refuses([...discard, "1", "--step", "json"], 2, /cannot go with ids/);
  await cli.refuses(["dead", "redrive", "DEAD", "--all", "--data", "x"], 2, /exactly one letter/);
  await cli.refuses(["dead", "ls", "DAED"], 5, /there is no stream DAED/);
  assert.equal((await t.stored("DEAD")).length, 4);
});
