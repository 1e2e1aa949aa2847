/** Takes docs/browser.png: `deno run -A scripts/screenshot.ts [file [width [light|dark]]]`. */

import { nthOrder } from "../examples/browser/feed.ts";
import { startDemo } from "../examples/browser/serve.ts";
import { launch } from "../tests/browser/support.ts";

const [path = "docs/browser.png", width = "1280", scheme = "dark"] = Deno.args;

await using demo = await startDemo({ feedMs: 3_600_000 });
await using browser = await launch();
const page = await browser.newPage({
  viewport: { width: Number(width), height: 800 },
  colorScheme: scheme as "light" | "dark",
  deviceScaleFactor: 1.5,
});
await page.goto(demo.url);
await page.getByText("Connected").waitFor();
for (let n = 0; n < 50; n++) demo.nc.publish(...nthOrder(n));
await page.locator(".message", { hasText: `"id":1050` }).locator(".badge.ok").waitFor();
await page.locator(".message", { hasText: `"id":1046` }).click();
await page.mouse.move(0, 0);
await page.getByText("Newest first").waitFor();
await page.screenshot({ path, fullPage: true });
