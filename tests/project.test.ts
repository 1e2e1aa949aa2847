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

Deno.test("imports point one way", () => {
  const allowed: Record<string, string[]> = {
    core: [],
    steps: [],
    run: [],
    observe: [],
    testing: [],
    jetstream: ["run", "@nats-io/jetstream"],
    csv: ["steps", "papaparse"],
    config: ["steps", "jetstream", "csv", "yaml", "@cfworker/json-schema"],
  };
  for (const file of sources("src")) {
    const folder = file.split("/")[1];
    for (
      const [, specifier] of codeOf(file).matchAll(
        /(?:^import |^(?:import|export|\}).* from |\bimport\(\s*)"([^"]+)"/gm,
      )
    ) {
      const target = specifier.startsWith(".")
        ? posix.join(file, "..", specifier).split("/")[1]
        : specifier;
      assert.ok(
        [folder, "core", "@nats-io/nats-core", ...allowed[folder]].includes(target),
        `${file} imports ${specifier}`,
      );
    }
  }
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
