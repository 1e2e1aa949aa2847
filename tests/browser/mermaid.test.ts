import assert from "node:assert/strict";
import { fileURLToPath } from "node:url";
import { toMermaid } from "@msgpipe/msgpipe/observe";
import { output } from "../../scripts/commands.ts";
import { awkward, awkwardRoute, NAMES, PATTERN, shapes } from "../observe/awkward.ts";
import { browserTest, pageWith } from "./support.ts";

const VERSION = "12.4.1";
const CACHE = fileURLToPath(new URL("../../.cache", import.meta.url));

/** Mermaid's own browser bundle. Its many dependencies are kept out of the lockfile. */
async function mermaidBundle(): Promise<string> {
  const file = `${CACHE}/mermaid-${VERSION}.min.js`;
  const cached = await Deno.readTextFile(file).catch(() => undefined);
  if (cached) return cached;
  await Deno.mkdir(CACHE, { recursive: true });
  const cwd = await Deno.makeTempDir({ dir: CACHE });
  try {
    await output("npm", ["pack", "--silent", `mermaid@${VERSION}`], { cwd });
    await output("tar", ["-xzf", `mermaid-${VERSION}.tgz`, "package/dist/mermaid.min.js"], { cwd });
    await Deno.rename(`${cwd}/package/dist/mermaid.min.js`, file);
  } finally {
    await Deno.remove(cwd, { recursive: true });
  }
  return await Deno.readTextFile(file);
}

browserTest("real Mermaid", async (browser, t) => {
  const { page } = await pageWith(browser, await mermaidBundle(), "text/javascript");
  async function render(text: string) {
    await page.evaluate(`mermaid.render("drawn", ${JSON.stringify(text)})
      .then(({ svg }) => { document.body.innerHTML = svg; })`);
    const texts = async (selector: string) =>
      (await page.locator(selector).allTextContents()).filter(Boolean).sort();
    return {
      boxes: await texts("g.node"),
      frames: await texts("g.cluster-label"),
      labels: await texts("g.edgeLabel"),
      arrows: await page.locator("path.flowchart-link").count(),
      dashed: await page.locator("path.edge-pattern-dotted").count(),
    };
  }

  await t.step("draws routes, wrappers and the needs of tasks", async () => {
    const { boxes, ...rest } = await render(toMermaid(shapes));
    assert.equal(boxes.length, 17);
    assert.deepEqual(rest, {
      frames: ["retry: 3 attempts", "retry: 3 attempts", "timeout: 500 ms"],
      labels: [">", "orders.:region.*", "otherwise", "then"],
      arrows: 20,
      dashed: 2,
    });
  });

  for (const [name, shown] of NAMES) {
    await t.step(`shows the name ${JSON.stringify(shown)} as it is`, async () => {
      const { boxes, frames } = await render(toMermaid(awkward(name)));
      assert.deepEqual(boxes, ["in", shown, "inner", "gather", shown, "all done", "out"].sort());
      assert.deepEqual(frames, [`recover: ${shown}`]);
    });
  }

  await t.step("shows a route's pattern as it is", async () => {
    assert.deepEqual((await render(toMermaid(awkwardRoute))).labels, [PATTERN]);
  });
});
