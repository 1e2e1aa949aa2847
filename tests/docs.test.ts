import assert from "node:assert/strict";
import { fileURLToPath } from "node:url";
import { output } from "../scripts/commands.ts";
import { startServer } from "../scripts/nats_server.ts";
import { blocksOf, isProgram } from "./support/guides.ts";

const ROOT = new URL("..", import.meta.url);
const CONFIG = ["--config", fileURLToPath(new URL("tests/deno.json", ROOT))];
const filesIn = (dir: string): string[] =>
  [...Deno.readDirSync(new URL(dir, ROOT))].flatMap(({ name, isDirectory }) =>
    isDirectory ? filesIn(`${dir}/${name}`) : [`${dir}/${name}`]
  );
const pages = ["README.md", ...filesIn("docs")].filter((page) => page.endsWith(".md")).sort();
const read = (page: string) => Deno.readTextFileSync(new URL(page, ROOT));

/** Fails unless the text after each `// =>` in the code is a whole line of `printed`, in order. */
function assertPrints(code: string, printed: string): void {
  const lines = printed.split("\n");
  let next = 0;
  for (const [, expected] of code.matchAll(/\/\/ => (.*)/g)) {
    next = lines.indexOf(expected, next) + 1;
    assert.ok(next > 0, `it should print\n${expected}\nand printed\n${printed}`);
  }
}

Deno.test("the code in the manual type-checks, and its whole programs print what it says", async (t) => {
  const dir = await Deno.makeTempDir();
  const run = (file: string, env = {}) =>
    output(Deno.execPath(), ["run", "-A", ...CONFIG, file], {
      cwd: dir,
      env: { NO_COLOR: "1", ...env },
      signal: AbortSignal.timeout(60_000),
    });
  try {
    const blocks = pages.flatMap((page) =>
      blocksOf(page).map((code, at) => ({
        code,
        file: `${page.replaceAll("/", "_")}_${at + 1}.ts`,
      }))
    );
    for (const { code, file } of blocks) await Deno.writeTextFile(`${dir}/${file}`, code);
    const files = blocks.map(({ file }) => file);
    await output(Deno.execPath(), ["check", ...CONFIG, ...files], { cwd: dir });

    const { online = [], offline = [] } = Object.groupBy(
      blocks.filter(({ code }) => isProgram(code)),
      ({ code }) => /NATS_URL|connect\(/.test(code) ? "online" : "offline",
    );

    // Starting a process costs far more than these programs do, so they share one.
    const imports = offline.map(({ file }) => `console.log("\\f"); await import("./${file}");`);
    await Deno.writeTextFile(`${dir}/offline.js`, imports.join("\n"));
    const [, ...printed] = (await run("offline.js")).split("\f\n");
    for (const [at, { code, file }] of offline.entries()) {
      await t.step(file, () => assertPrints(code, printed[at]));
    }

    for (const { code, file } of online) {
      await t.step(file, async () => {
        await using server = await startServer();
        assertPrints(code, await run(file, { NATS_URL: server.url }));
      });
    }
  } finally {
    await Deno.remove(dir, { recursive: true });
  }
});

Deno.test("every exported function and class is used by a program in the manual", async () => {
  // A block with a file name is run by the test of its page, such as guides.test.ts.
  const programs = pages
    .flatMap((page) => [...read(page).matchAll(/^```ts(?: \S+)?\n([^]*?)^```/gm)])
    .map(([, code]) => code).filter(isProgram);
  const used = new Set<string>();
  for (const code of programs) {
    const body = code.replace(/^import [^;]*;|\/\/ .*/gm, "");
    for (const [, names, from] of code.matchAll(/^import \{([^}]*)\} from "(.*)";/gm)) {
      for (const name of names.split(",").map((name) => name.trim())) {
        if (RegExp(`\\b${name}\\b`).test(body)) used.add(`${name} from ${from}`);
      }
    }
  }

  const { name, exports: { "./cli": _command, ...subpaths } } = JSON.parse(read("deno.json"));
  const exported = await Promise.all(
    Object.entries<string>(subpaths).map(async ([subpath, file]) =>
      Object.keys(await import(new URL(file, ROOT).href))
        .map((value) => `${value} from ${name}${subpath.slice(1)}`)
    ),
  );
  assert.deepEqual(exported.flat().filter((value) => !used.has(value)), []);
});

Deno.test("every link in the manual leads to a file, and to a heading if it names one", () => {
  const anchorOf = (heading: string) =>
    heading.toLowerCase().replace(/[^\w\- ]/g, "").replaceAll(" ", "-");
  for (const page of pages) {
    for (const [, path, anchor] of read(page).matchAll(/\]\((?!https?:)([^)#]*)(?:#([^)]+))?\)/g)) {
      const target = new URL(path, new URL(page, ROOT));
      assert.ok(Deno.statSync(target));
      if (!anchor) continue;
      const headings = [...Deno.readTextFileSync(target).matchAll(/^#+ (.*)/gm)];
      assert.ok(
        headings.some(([, text]) => anchorOf(text) === anchor),
        `${page}: ${path}#${anchor}`,
      );
    }
  }
});

Deno.test("Troubleshooting lists every code that the source reports, and no other", () => {
  const source = filesIn("src").map(read).join("\n");
  const found = (pattern: RegExp, text = source) => [...text.matchAll(pattern)].map((m) => m[1]);
  const unions = found(/^export type \w+Code =([^;]*);/gm).join();
  const reported = [
    ...found(/"([A-Z_]+)"/g, unions),
    ...found(/\bcode(?::| =) "?([A-Z][A-Z_]+(?=")|[45]\d\d\b)/g),
    ...found(/\b(?:new \w+|refuse|failingAs)\(\s*([45]\d\d),/g),
  ];
  const rows = [...read("docs/troubleshooting.md").matchAll(/^\| `?([A-Z_]+|\d+)`? +\|(.*)\|$/gm)];
  assert.deepEqual(rows.map(([, code]) => code).sort(), [...new Set(reported)].sort());
  for (const [, code, cells] of rows) assert.ok(cells.split("|").at(-1)!.trim(), `${code}: no fix`);
});

Deno.test("the demo runs on a server of its own, and on the one in NATS_URL", async () => {
  await using server = await startServer();
  for (const NATS_URL of ["", server.url]) {
    const printed = await output(Deno.execPath(), ["task", "demo"], {
      cwd: ROOT,
      env: { NATS_URL },
    });
    assert.equal(printed.includes(server.url.replace("nats://", "")), NATS_URL !== "");
    for (
      const line of [
        /"cents":750\} +Priced-By/,
        /error 400: qty/,
        /ONE MORE TEA/,
        /an outage has begun[^]*outage is over[^]*saved: 200, given up: 0/,
        /charged 750 cents\n.*delivery 1.*\n.*delivery 2.*\n.*shipped, with receipt-1\n +charges: 1/,
        /dead letter: +\{"item":"tea","qty":-1\}/,
      ]
    ) assert.match(printed, line);
  }
});
