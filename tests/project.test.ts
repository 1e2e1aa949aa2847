import assert from "node:assert/strict";
import { posix } from "node:path";
import { background } from "../scripts/commands.ts";
import { until } from "./support/basics.ts";

const ROOT = new URL("..", import.meta.url);
const read = (path: string) => Deno.readTextFileSync(new URL(path, ROOT));
const [deno, jsr, npm] = ["deno", "jsr", "package"].map((name) => JSON.parse(read(`${name}.json`)));

function sources(dir: string): string[] {
  return [...Deno.readDirSync(new URL(dir, ROOT))].flatMap(({ name, isDirectory }) =>
    isDirectory ? sources(`${dir}/${name}`) : [`${dir}/${name}`]
  );
}
const shipped = [...sources("src"), ...sources("cli")];
const codeOf = (file: string) => read(file).replace(/\/\*[^]*?\*\/|^\s*\/\/.*/gm, "");

Deno.test("the three manifests agree on name, version, exports and dependencies", () => {
  const built = Object.entries<string>(deno.exports).map((
    [name, file],
  ) => [name, file.replace(/^\.(.*)\.ts$/, "./dist$1.js")]);
  assert.deepEqual([jsr.name, jsr.version, jsr.exports], [deno.name, deno.version, deno.exports]);
  assert.deepEqual([npm.name, npm.version, npm.exports], [
    deno.name,
    deno.version,
    Object.fromEntries(built),
  ]);
  assert.deepEqual(Object.keys(jsr.imports).sort(), Object.keys(npm.peerDependencies).sort());
});

Deno.test("package.json gives each subpath's types to compilers that do not read exports", () => {
  const { ".": core, ...subpaths } = npm.exports as Record<string, string>;
  const typesOf = (file: string) => file.replace(/\.js$/, ".d.ts");
  assert.equal(npm.types, typesOf(core));
  assert.deepEqual(
    Object.entries(npm.typesVersions["*"]),
    Object.entries(subpaths).map(([name, file]) => [name.slice(2), [typesOf(file)]]),
  );
});

Deno.test("the stand-in for nats-core in pages has all that the source takes from it", async () => {
  const standIn = npm.browser["@nats-io/nats-core"].replace(/^\.\/dist\/(.*)js$/, "$1ts");
  const exported = Object.keys(await import(new URL(standIn, ROOT).href));
  const statement = /^import (?!type )([^;]+) from "@nats-io\/nats-core";/gm;
  for (const file of sources("src")) {
    for (const [, names] of codeOf(file).matchAll(statement)) {
      for (const name of names.replace(/type \w+| as \w+/g, "").match(/[\w*]+/g) ?? []) {
        assert.ok(exported.includes(name), `${file} imports ${name}`);
      }
    }
  }
});

Deno.test("jsr.json names exactly the versions of the NATS packages that the tests run on", () => {
  const tested = JSON.parse(read("tests/deno.json")).imports;
  const names = Object.keys(jsr.imports).filter((name) => name.startsWith("@nats-io/"));
  assert.equal(names.length, 4);
  for (const name of names) assert.equal(jsr.imports[name].replace("jsr:", "npm:"), tested[name]);
});

/** What a file imports: other files by their path from the root, and packages by name. */
function importsOf(file: string): string[] {
  const statements = /(?:^import |^(?:import|export|\}).* from |\bimport\(\s*)"([^"]+)"/gm;
  return [...codeOf(file).matchAll(statements)].map(([, specifier]) =>
    specifier.startsWith(".") ? posix.join(file, "..", specifier) : specifier
  );
}

Deno.test("imports point down the layers", () => {
  const shared = ["core", "internal"];
  const allowed: Record<string, string[]> = {
    core: [],
    internal: ["core"],
    steps: shared,
    run: shared,
    observe: shared,
    testing: shared,
    jetstream: [...shared, "run", "@nats-io/jetstream"],
    contract: [...shared, "steps", "run"],
    csv: [...shared, "steps", "papaparse"],
    config: [
      ...shared,
      "steps",
      "jetstream",
      "csv",
      "yaml",
      "@cfworker/json-schema",
      "jsonata",
      "re2js",
    ],
  };
  for (const file of sources("src")) {
    const layer = file.split("/")[1];
    for (const imported of importsOf(file)) {
      if (imported === "mod.ts" && file === `src/${layer}/mod.ts`) continue;
      const target = imported.startsWith("src/") ? imported.split("/")[1] : imported;
      assert.ok(
        [layer, "@nats-io/nats-core", ...allowed[layer]].includes(target),
        `${file} imports ${imported}`,
      );
    }
  }
});

Deno.test("inside src/jetstream, imports between folders point one way", () => {
  const lowestFirst = [
    "shared files",
    "subject_mapping",
    "persist",
    "aggregate",
    "follow",
    "dead_letters",
    "consume",
    "setup.ts",
    "parking",
    "ordered",
    "consume.ts",
    "mod.ts",
  ];
  function rankOf(file: string): number {
    const name = file.split("/")[2];
    if (lowestFirst.includes(name)) return lowestFirst.indexOf(name);
    assert.ok(name.endsWith(".ts"), `the folder ${name} has no place in the order`);
    return 0;
  }
  for (const file of sources("src/jetstream")) {
    for (const imported of importsOf(file).filter((one) => one.startsWith("src/jetstream/"))) {
      assert.ok(rankOf(imported) <= rankOf(file), `${file} imports ${imported}`);
    }
  }
});

Deno.test("the command imports only the source, the peers and node:*, and no runtime's own API", () => {
  for (const file of sources("cli")) {
    for (const imported of importsOf(file)) {
      const isAllowed = /^(?:src\/|cli\/|node:)/.test(imported) || imported in npm.peerDependencies;
      assert.ok(isAllowed, `${file} imports ${imported}`);
    }
    assert.doesNotMatch(codeOf(file), /\b(Deno|Bun|console)\.\w/, file);
  }
});

Deno.test("no file imports itself by way of others, not even for types", () => {
  const cleared = new Set<string>();
  function visit(file: string, trail: string[]): void {
    assert.ok(!trail.includes(file), [...trail.slice(trail.indexOf(file)), file].join(" -> "));
    if (cleared.has(file) || !/^(?:src|cli)\//.test(file)) return;
    for (const imported of importsOf(file)) visit(imported, [...trail, file]);
    cleared.add(file);
  }
  for (const file of shipped) visit(file, []);
});

Deno.test("no folder of the source holds more than 16 files", () => {
  for (const [folder, files] of Map.groupBy(shipped, posix.dirname)) {
    assert.ok(files.length <= 16, `${folder} holds ${files.length}`);
  }
});

Deno.test("the core folder holds only what mod.ts reaches", () => {
  const reached = new Set(["mod.ts"]);
  for (const file of reached) {
    for (const imported of importsOf(file)) if (imported.startsWith("src/")) reached.add(imported);
  }
  assert.deepEqual([...reached].slice(1).sort(), sources("src/core").sort());
});

Deno.test("a user who links the clone resolves only the peers", () => {
  assert.deepEqual(Object.keys(deno.imports).sort(), Object.keys(npm.peerDependencies).sort());
});

Deno.test("the source uses no runtime's own API, and no eval", () => {
  for (const file of sources("src")) {
    assert.doesNotMatch(codeOf(file), /\b(Deno|process|Buffer)\.\w|\beval\(|new Function/, file);
  }
});

for (const signal of ["SIGINT", "SIGKILL"] as const) {
  Deno.test(`no server is left running after ${signal}`, async () => {
    const script = `import { startServer } from "./scripts/nats_server.ts";
      console.log((await startServer()).url);`;
    await using parent = background(Deno.execPath(), {
      args: ["eval", script],
      cwd: ROOT,
      stdout: "piped",
    });
    let port = 0;
    for await (const chunk of parent.child.stdout) {
      port = Number(new URL(new TextDecoder().decode(chunk)).port);
      break;
    }
    const listens = () =>
      Deno.connect({ hostname: "127.0.0.1", port }).then(
        (socket) => (socket.close(), true),
        () => false,
      );
    assert.equal(await listens(), true);
    await parent.stop(signal);
    await until(async () => !await listens());
  });
}
