import assert from "node:assert/strict";
import { bundleForBrowser } from "../../scripts/browser_bundle.ts";
import { startServer } from "../../scripts/nats_server.ts";
import { cases } from "../behaviour/suite.ts";
import { browserTest, pageWith } from "./support.ts";

for (const client of ["wsconnect", "nats.ws"]) {
  browserTest(`the behaviour suite holds with ${client}`, async (browser, t) => {
    await using server = await startServer();
    const script = await bundleForBrowser(new URL("suite_page.ts", import.meta.url));
    const { page, errors } = await pageWith(browser, script);
    await page.evaluate(`connectWith("${client}", "${server.wsUrl}")`);
    for (const [index, { name }] of cases.entries()) {
      await t.step(name, () => page.evaluate(`runCase(${index})`));
    }
    assert.deepEqual(errors, []);
  });
}
