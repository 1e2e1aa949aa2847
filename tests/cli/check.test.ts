import assert from "node:assert/strict";
import { output } from "../../scripts/commands.ts";
import { setUp } from "../support/nats.ts";
import { commandFor, ORDERS, pathOf } from "./support.ts";

Deno.test("check reports mistakes and warnings by file and line, with the server down", async () => {
  await using t = await setUp();
  await t.nc.close();
  await t.server.halt();
  using cli = commandFor(t.server);
  const good = cli.file("good.yaml", "steps: [json, { persist: out.a }]");
  const bad = cli.file("bad.yaml", "steps:\n  - jsno\n  - publish: ${OUT}\n");
  const doubtful = cli.file("doubtful.yaml", "steps:\n  - set: { a: 1 }\n");

  const { code, stdout } = await cli.run(["check", good, bad, doubtful]);
  assert.equal(code, 3);
  assert.match(
    stdout,
    /^good.yaml: ok\nbad.yaml:2: .*did you mean "json"\?\nbad.yaml:3: .*give it with --var\ndoubtful.yaml:2: warning: .*put json/,
  );
  const { mistakes, warnings } = await cli.json(["check", doubtful]);
  assert.deepEqual([mistakes, warnings[0].line], [[], 2]);
  assert.equal((await cli.run(["check", doubtful, "--strict"])).code, 3);
  await cli.refuses(["check", "absent.yaml"], 2, /cannot read absent.yaml: there is no such file/);
  await cli.refuses(["run", bad, "--subject", "a"], 3, /^bad.yaml:2: /);
});

Deno.test("check --input prints each step's trace, and sends nothing", async () => {
  await using t = await setUp();
  using cli = commandFor(t.server);
  const heard = t.collect(">");
  const file = cli.file(
    "p.yaml",
    `steps:
      - json
      - setHeader: { name: Authorization, value: "\${TOKEN}" }
      - request: { subject: "users.{{id}}", into: user }
      - publish: "told.{{$headers.Tenant}}"
      - persist: "kept.{{user.tier}}"`,
  );
  const args = [
    "check",
    file,
    "--var",
    "TOKEN",
    "--header",
    "Tenant:acme",
    "--input",
    cli.file("in", `{"id":7}`),
  ];
  const env = { TOKEN: "hush" };
  const reply = ["--reply", `users.7={"tier":"gold"}`];

  const text = await cli.ok([...args, ...reply], env);
  assert.match(text, /^request +ok .*\{"id":7,"user":\{"tier":"gold"\}\}/m);
  assert.match(text, /not sent: publish to told.acme, 31 bytes\nnot sent: persist to kept.gold/);
  const json = await cli.ok([...args, ...reply, "--json"], env);
  assert.equal(JSON.parse(json).trace.steps.length, 5);
  assert.doesNotMatch(text + json, /hush/);

  const unanswered = await cli.run(args, env);
  assert.equal(unanswered.code, 1);
  assert.match(unanswered.stdout, /^request +failed .*give --reply users.7=TEXT/m);
  await cli.refuses(args, 2, /\$TOKEN is not set/);
  await t.nc.flush();
  assert.deepEqual(heard, []);
});

Deno.test("graph prints Mermaid, DOT or JSON", async () => {
  await using t = await setUp();
  using cli = commandFor(t.server);
  assert.match(await cli.ok(["graph", ...ORDERS]), /^flowchart[^]*validate/);
  assert.match(
    await cli.ok(["graph", ...ORDERS, "--format", "dot"]),
    /^digraph[^]*validate[^]*\}\n$/,
  );
  assert.match(JSON.stringify(await cli.json(["graph", ...ORDERS])), /"name":"validate"/);
  await cli.refuses(["graph", ...ORDERS, "--format", "png"], 2, /one of mermaid, dot/);
  await using full = cli.inShell(["graph", ...ORDERS], "> /dev/full");
  assert.equal(await full.exitCode(), 1);
  assert.match(full.output.stderr, /^msgpipe: cannot write the output: .*\n$/);
});

Deno.test("each command's help has examples, and each of its flags is in the manual", async () => {
  await using t = await setUp();
  using cli = commandFor(t.server);
  const manual = await Deno.readTextFile(new URL("../../docs/command.md", import.meta.url));
  const overview = await cli.ok(["--help"]);
  for (
    const name of [
      "run",
      "check",
      "graph",
      "status",
      "dead ls",
      "dead show",
      "dead redrive",
      "dead discard",
    ]
  ) {
    const help = await cli.ok([...name.split(" "), "-h"]);
    for (const text of [overview, help]) {
      assert.match(text, RegExp(`Examples:[^]*msgpipe ${name} `));
    }
    for (const [flag] of help.matchAll(/--[a-z-]+|NATS_\w+/g)) {
      assert.ok(RegExp(`${flag}(?![a-z-])`).test(manual), `docs/command.md lacks ${flag}`);
    }
  }
  await cli.refuses([], 2, /Commands:/);
  await cli.refuses(["dead", "lst"], 2, /did you mean "dead ls"/);
});

Deno.test("the demo ends by listing its dead letters with the command", async () => {
  await using t = await setUp();
  const options = { cwd: pathOf(""), env: { NATS_URL: t.server.url } };
  const printed = await output(Deno.execPath(), ["task", "demo"], options);
  assert.match(printed, /\$ msgpipe dead ls [^]* 2 .* json +400 qty[^]*3 letters in 2 groups\.\n$/);
});
