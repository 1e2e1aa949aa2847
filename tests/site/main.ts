// `deno task test:site`. Its name keeps it out of `deno task test`, because the build is slow.

import assert from "node:assert/strict";
import { globSync } from "node:fs";
import { fileURLToPath } from "node:url";
import type { Page } from "playwright-core";
import manifest from "../../deno.json" with { type: "json" };
import { output, reservePort } from "../../scripts/commands.ts";
import { launch, shows } from "../browser/support.ts";
import { launchProgram } from "../support/program.ts";

const ROOT = fileURLToPath(new URL("../..", import.meta.url));
const DIST = `${ROOT}site/dist`;
const read = Deno.readTextFileSync;
const MANUAL = globSync("docs/**/*.md", { cwd: ROOT }).sort();
const addressOf = (page: string) => `/${page.replace(/README\.md$/, "").replace(/\.md$/, ".html")}`;

/** The links of the built pages that lead to no file, or to no heading in it. */
function deadLinks(): string[] {
  const files = new Set(globSync("**/*", { cwd: DIST }).map((file) => `/${file}`));
  const pages = new Map(
    [...files].filter((file) => file.endsWith(".html")).map((file) => [file, read(DIST + file)]),
  );
  assert.ok(pages.size > MANUAL.length);
  return [...pages].flatMap(([page, html]) =>
    [...html.matchAll(/<(?:a|img|link|script) [^>]*?\b(?:href|src)="(?![a-z]+:)([^"]*)"/g)]
      .filter(([, link]) => {
        const { pathname, hash } = new URL(link, `file://${page}`);
        const file = decodeURIComponent(pathname).replace(/\/$/, "/index.html");
        if (!hash) return !files.has(file);
        return !pages.get(file)?.includes(` id="${decodeURIComponent(hash.slice(1))}"`);
      })
      .map(([, link]) => `${page}: ${link}`)
  );
}

async function search(page: Page, words: string, result: RegExp): Promise<void> {
  await page.getByRole("button", { name: "Search" }).click();
  await page.locator("#localsearch-input").fill(words);
  await page.locator(".VPLocalSearchBox").getByRole("link", { name: result }).first().click();
}

Deno.test("the site", async (t) => {
  await output(Deno.execPath(), ["task", "site:build"], { cwd: ROOT, env: { SITE_BASE: "" } });
  await t.step("has no dead link", () => assert.deepEqual(deadLinks(), []));

  // The task's command is started directly, so that nothing outlives the test.
  const [command, ...args] = manifest.tasks["site:serve"].split(" ");
  using reserved = reservePort();
  await using server = launchProgram(command, {
    args,
    cwd: ROOT,
    env: { PORT: `${reserved.port}`, HOST: "127.0.0.1" },
  });
  await server.prints(/Local:/);
  const origin = `http://127.0.0.1:${reserved.port}`;

  await using browser = await launch("Chromium");
  const page = await browser.newPage({ viewport: { width: 1500, height: 900 } });
  page.setDefaultTimeout(90_000);
  const problems: string[] = [];
  page.on("pageerror", (error) => problems.push(`${page.url()}: ${error}`));
  page.on("console", (line) => line.type() === "error" && problems.push(line.text()));
  await page.route((url) => url.origin !== origin, (route) => {
    problems.push(`asked for ${route.request().url()}`);
    return route.abort();
  });

  await t.step("has every page of the manual in its sidebar, in the index's groups", async () => {
    await page.goto(origin);
    const groups = await page.locator(".VPSidebar h2").allTextContents();
    const headings: string[] = read(`${ROOT}docs/README.md`).match(/(?<=^## ).*/gm)!;
    assert.ok(groups.some((group) => headings.includes(group)), `${groups}`);
    for (const path of MANUAL.filter((path) => path !== "docs/README.md")) {
      assert.ok(await page.locator(`.VPSidebar a[href="${addressOf(path)}"]`).count(), path);
    }
  });

  await t.step("finds a section of the manual, and opens it", async () => {
    await search(page, "piscina", /Run a CPU-heavy step/);
    await page.waitForURL(`${origin}/docs/recipes.html#run-a-cpu-heavy-step-in-a-worker-thread`);
    await shows(page, ".code-title", "count_primes.mjs");
  });

  await t.step("finds a function in the reference, with its doc comment", async () => {
    await search(page, "Function requireHeader", /Function: requireHeader/);
    await shows(page, "h1", "requireHeader");
    await shows(page, ".vp-doc pre", `from "@msgpipe/msgpipe/steps"`);
  });

  await t.step("has a reference page for every function and class that is exported", async () => {
    for (const [subpath, file] of Object.entries(manifest.exports)) {
      if (subpath === "./cli") continue;
      await page.goto(`${origin}/api/`);
      const name = manifest.name + subpath.slice(1);
      await page.locator(".vp-doc").getByRole("link", { name, exact: true }).click();
      await shows(page, "h1", name);
      const listed = await page.locator(".vp-doc td:first-child a").allTextContents();
      const exported = Object.keys(await import(ROOT + file));
      assert.deepEqual(exported.filter((name) => !listed.includes(name)), [], name);
    }
  });

  await t.step("draws every diagram", async () => {
    let drawn = 0;
    for (const path of ["README.md", ...MANUAL]) {
      const count = read(ROOT + path).match(/^```mermaid$/gm)?.length ?? 0;
      if (count > 0) await page.goto(origin + addressOf(path));
      for (let at = 0; at < count; at++, drawn++) {
        await page.locator(".diagram > svg").nth(at).waitFor();
      }
    }
    assert.ok(drawn > 0);
  });

  await t.step("shows a template's braces as text, and a linked source file", async () => {
    await page.goto(`${origin}/docs/pipeline-files.html`);
    await shows(page, ".vp-doc p code", "{{path}}");
    await page.goto(`${origin}/docs/recipes.html`);
    await page.getByRole("link", { name: "fields.ts" }).click();
    await shows(page, ".vp-doc pre", "export function showIssues");
  });

  await t.step("has had no error, and has asked no other host for anything", () => {
    assert.deepEqual(problems, []);
  });
});
