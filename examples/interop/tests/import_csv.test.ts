import assert from "node:assert/strict";
import { fileURLToPath } from "node:url";
import { output } from "../../../scripts/commands.ts";
import { setUp } from "../../../tests/support/nats.ts";
import { finish, launch, STOP_SIGNALS } from "./support/program.ts";
import { scratchFile } from "./support/scratch_file.ts";

const HEADER = "id,kind,cents,note\n";
const sales = (count: number) =>
  HEADER + Array.from({ length: count }, (_, n) => `${n},sale,${n},tea\n`).join("");

async function setUpImport() {
  const nats = await setUp();
  const env = { NATS_URL: nats.server.url };
  return {
    ...nats,
    env,
    count: () => nats.jsm.streams.info("LEDGER").then(({ state }) => state.messages, () => 0),
    async importFile(path: string) {
      const { code, stdout, stderr } = await finish(["import_csv.ts", path], env);
      const report = stdout.split("\n").filter(Boolean).map((line) => JSON.parse(line));
      return { code, stderr, report: report.sort((a, b) => a.line - b.line) };
    },
  };
}

Deno.test("rows are routed by kind, failures are reported by line, and the totals add up", async () => {
  await using t = await setUpImport();
  const { code, stderr, report } = await t.importFile("ledger.csv");
  assert.deepEqual([code, stderr], [1, "7 rows: 4 imported, 3 failed\n"]);
  assert.deepEqual((await t.stored("LEDGER")).map((msg) => [msg.subject, msg.json()]), [
    ["ledger.sale", { id: "001", kind: "sale", cents: 750, note: "3 teas" }],
    ["ledger.sale", { id: "002", kind: "sale", cents: 400, note: "cake, to go" }],
    ["ledger.refund", {
      id: "003",
      kind: "refund",
      cents: 250,
      note: "cold tea\nreturned at the counter",
    }],
    ["ledger.sale", { id: "007", kind: "sale", cents: 500, note: "2 teas" }],
  ]);
  assert.deepEqual(report.map(({ line, row }) => [line, row.id ?? row]), [[6, "004"], [7, "005"], [
    8,
    "006,sale,250",
  ]]);
  [/^kind: /, /^cents: /, /3 cells/].forEach((cause, n) => assert.match(report[n].error, cause));
});

Deno.test("no cell can break a subject, and rows that share an id are all kept", async () => {
  await using t = await setUpImport();
  const rows = ["sale x", "sale.x", ">", "", '"sale\r\nx"'].map((kind) => `1,${kind},1,\n`);
  using file = scratchFile(`${HEADER}"a\nb",sale,1,\n${rows.join("")}"a\nb",refund,1,\n`);
  const { stderr, report } = await t.importFile(file.path);
  assert.equal(stderr, "7 rows: 2 imported, 5 failed\n");
  assert.deepEqual(report.map(({ error }) => error.split(":")[0]), rows.map(() => "kind"));
  const subjects = (await t.stored("LEDGER")).map((msg) => msg.subject);
  assert.deepEqual(subjects, ["ledger.sale", "ledger.refund"]);
});

for (const signal of STOP_SIGNALS) {
  Deno.test(`${signal} stops an import with true totals, and a rerun doubles nothing`, async () => {
    await using t = await setUpImport();
    using file = scratchFile(sales(500_000));
    await using first = launch(["import_csv.ts", file.path], t.env);
    await first.waitFor(t.count);
    assert.equal(await first.interrupt(signal), 2);
    const stored = await t.count();
    assert.match(
      first.output.stderr,
      new RegExp(`^${stored} rows: ${stored} imported, 0 failed\n.*interrupted`),
    );

    using longer = scratchFile(sales(stored + 100));
    const { code, report } = await t.importFile(longer.path);
    assert.deepEqual([code, report, await t.count()], [0, [], stored + 100]);
  });
}

Deno.test("a file that cannot be read is an error that names the cause", async () => {
  await using t = await setUpImport();
  using file = scratchFile("id,id\n1,2\n");
  for (
    const [path, cause] of [[file.path, /two columns are named "id"/], [
      "absent.csv",
      /absent\.csv/,
    ]] as const
  ) {
    const { code, stderr } = await t.importFile(path);
    assert.equal(code, 2);
    assert.match(stderr, cause);
  }
});

Deno.test({
  name: "a terminal shows a progress bar that ends full",
  ignore: Deno.build.os !== "linux",
  async fn() {
    await using t = await setUpImport();
    using file = scratchFile(sales(5000));
    // util-linux's `script` gives the program a terminal.
    const screen = await output("script", [
      "-qec",
      `"$DENO" run -qA import_csv.ts "$FILE"`,
      "/dev/null",
    ], {
      cwd: fileURLToPath(new URL("..", import.meta.url)),
      env: { ...t.env, SHELL: "/bin/sh", DENO: Deno.execPath(), FILE: file.path },
      stdin: "null",
    });
    assert.match(screen, /\[#{25}\] 100% 5000 rows\r\n5000 rows: 5000 imported, 0 failed/);
  },
});
