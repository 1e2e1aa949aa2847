// The package on Node, Bun and Deno, and in browsers.

import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import { startServer } from "../../scripts/nats_server.ts";
import { blocksOf, checkGuideFiles, GUIDES, isProgram } from "../support/guides.ts";
import { runRecipes, writeRecipes } from "../support/recipes.ts";
import { addPrograms, app, BIN, commandWorks, works, worksOn } from "./checks.ts";
import { README, recipe } from "./manual.ts";
import { inBrowsers, test } from "./side_by_side.ts";
import { clone, installed, project, ROOT } from "./support.ts";
import { bun, NODE } from "./tools.ts";

// Node 20 reads no TypeScript by itself.
for (
  const [version, run] of [["20.19", ["--import", "tsx"]], ["26", []]] as [
    keyof typeof NODE,
    string[],
  ][]
) {
  test(`the guides' programs run unchanged on Node ${version}`, async (t) => {
    const command = `${await NODE[version]()}/node`;
    await app();
    // Inside `app`, so it has that project's packages.
    const reader = project(`app/guides-${version}`);
    for (const page of GUIDES) {
      for (const [at, program] of blocksOf(page).filter(isProgram).entries()) {
        await t.step(`program ${at + 1} of ${page}`, async () => {
          await using server = await startServer();
          reader.write("program.ts", program);
          await reader.sh(`exec ${command} ${run.join(" ")} program.ts`, { NATS_URL: server.url });
        });
      }
    }
    const name = `Node ${version}`;
    await checkGuideFiles(t, reader.dir, { name, command, run, test: [...run, "--test"] });
  });
}

test("the recipes run unchanged on Node 26", async (t) => {
  const reader = await installed("recipes", { bin: await NODE[26]() });
  const libraries = [
    "@msgpack/msgpack@3",
    "jose@6",
    "lossless-json@4",
    "piscina@5",
    "protobufjs@8",
  ];
  await reader.install("@nats-io/jetstream@3.4", ...libraries);
  writeRecipes(reader.dir);
  await runRecipes(t, reader.dir, {
    command: `${await NODE[26]()}/node`,
    run: [],
    test: ["--test"],
  });
});

test("the tarball works on every runtime", async (t) => {
  const paths = {
    "Node 20.5": `${await NODE["20.5"]()}/node`,
    "Node 26": `${await NODE[26]()}/node`,
    "Bun": await bun(),
  };
  const made = await app();
  for (const [name, path] of Object.entries(paths)) {
    await t.step(name, () => worksOn(path, made));
    await t.step(`the command on ${name}`, () => commandWorks(made, path, BIN));
  }
  await t.step("the command on Deno", () => commandWorks(made, Deno.execPath(), "run", "-A", BIN));
});

test("Deno links it from a clone, by the README", async (t) => {
  await clone();
  const linked = project("deno", { type: null });
  await linked.sh(README.deno);

  await t.step("and downloads every peer, as the README says", () => {
    const { peerDependencies } = JSON.parse(Deno.readTextFileSync(`${ROOT}package.json`));
    const downloaded = Object.keys(JSON.parse(linked.read("deno.lock")).npm);
    for (const name of Object.keys(peerDependencies)) {
      assert.ok(downloaded.some((spec) => spec.startsWith(`${name}@`)), name);
    }
  });

  await using server = await startServer();
  linked.write("main.ts", blocksOf("README.md")[0]);
  assert.match(
    await linked.sh("deno run -A --check main.ts", { NATS_URL: server.url }),
    /"cents":750/,
  );

  await linked.sh("deno add npm:@nats-io/jetstream@3.4 npm:@nats-io/nats-core@3.4");
  addPrograms(linked);
  await works((program, url) => linked.sh(`deno run -A --check ${program}.ts ${url}`));
  await commandWorks(linked, Deno.execPath(), "run", "-A", "@msgpipe/msgpipe/cli");
});

inBrowsers("a browser runs it", async (browser, t) => {
  const { dir, read, sh, write } = await app();
  await using server = await startServer();
  await using http = Deno.serve({ hostname: "127.0.0.1", port: 0, onListen() {} }, ({ url }) => {
    const file = new URL(url).pathname;
    if (!existsSync(dir + file)) return new Response(null, { status: 404 });
    const type = file.endsWith(".js") ? "text/javascript" : "text/html";
    return new Response(read(file), { headers: { "Content-Type": type } });
  });
  async function doubles(head: string, script: string): Promise<void> {
    write("index.html", `<!DOCTYPE html>${head}`);
    const page = await browser.newPage();
    await page.goto(`http://127.0.0.1:${http.addr.port}/index.html`);
    const call = `import("./${script}").then(({ double }) => double("${server.wsUrl}", 21))`;
    assert.equal(await page.evaluate(call), "42");
    await page.close();
  }

  await t.step("bundled by esbuild", async () => {
    await sh("npx esbuild page.ts --bundle --minify --format=esm --outfile=bundle.js");
    await doubles("", "bundle.js");
  });

  await t.step("through the manual's import map", async () => {
    const { files, script } = recipe("Without a bundler", "docs/browser.md");
    await sh(script);
    const html = files["index.html"].replace(/ws:[^"]+/, server.wsUrl);
    await doubles(html.match(/<script type="importmap">[^]*?<\/script>/)![0], "page.js");

    write("index.html", html);
    const page = await browser.newPage();
    await page.goto(`http://127.0.0.1:${http.addr.port}/index.html`);
    await page.getByText("750").waitFor();
    await page.close();
  });
});
