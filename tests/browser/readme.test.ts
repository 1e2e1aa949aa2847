// Runs the README's browser example, as it stands there.
import assert from "node:assert/strict";
import { fileURLToPath } from "node:url";
import { output } from "../../scripts/commands.ts";
import { until } from "../support/basics.ts";
import { setUp } from "../support/nats.ts";
import { browserTest, pageWith } from "./support.ts";

const README = Deno.readTextFileSync(new URL("../../README.md", import.meta.url));
const EXAMPLE = README.match(/^```js\n([^]*?)^```/m)![1];

async function bundle(code: string): Promise<string> {
  const file = await Deno.makeTempFile({ suffix: ".js" });
  try {
    await Deno.writeTextFile(file, code);
    const config = fileURLToPath(new URL("../deno.json", import.meta.url));
    const args = ["bundle", "--platform=browser", "--quiet", "--config", config, file];
    return await output(Deno.execPath(), args);
  } finally {
    await Deno.remove(file);
  }
}

browserTest("the README's page lists the orders that pass its filter, as text", async (browser) => {
  await using t = await setUp();
  const code = `${EXAMPLE.replace("ws://127.0.0.1:8080", t.server.wsUrl)}
    await nc.flush();
    globalThis.isSubscribed = true;`;
  const { page, errors } = await pageWith(browser, await bundle(code));
  await page.waitForFunction("globalThis.isSubscribed");

  for (const [item, qty] of [["tea", 3], ["cake", 0], ["<b>jam</b>", 1]]) {
    t.nc.publish("orders.new", JSON.stringify({ item, qty }));
  }
  const shown = () => page.locator("li").allTextContents();
  await until(async () => (await shown()).length >= 2);
  assert.deepEqual(await shown(), ["3 × tea", "1 × <b>jam</b>"]);
  assert.deepEqual(errors, []);
});
