// Pages bundled from the packed package, where its `browser` field keeps nats-core out.

import assert from "node:assert/strict";
import { gzipSync } from "node:zlib";
import { startServer } from "../../scripts/nats_server.ts";
import { pageWith } from "../browser/support.ts";
import { page } from "./build_tools.ts";
import { inBrowsers, shared, test } from "./side_by_side.ts";

const BUNDLERS = ["esbuild", "vite"];

/** Resolves with a function that reads a bundle. */
const bundles = shared(async () => {
  const { read, sh } = await page();
  await sh("node bundle.mjs");
  return (bundler: string, name: string) => read(`by-${bundler}/${name}.js`);
});

/** The most that a page may grow by, in bytes, minified and gzipped. nats-core would add 40,000. */
const BUDGETS = { steps: 5_500, client: 7_700, serve: 15_000 };

test("a page that connects with nats.ws grows by little more than our own code", async () => {
  const bundle = await bundles();
  for (const bundler of BUNDLERS) {
    const alone = bundle(bundler, "alone");
    for (const [name, budget] of Object.entries(BUDGETS)) {
      const withUs = bundle(bundler, name);
      const gzipped = gzipSync(withUs).length - gzipSync(alone).length;
      const growth = `${bundler}, ${name}: ${
        withUs.length - alone.length
      } minified, ${gzipped} gzipped`;
      console.log(growth);
      assert.ok(gzipped > 0 && gzipped <= budget, growth);
    }
  }
});

inBrowsers("a bundled page sends and receives headers with either client", async (browser, t) => {
  const bundle = await bundles();
  const expected = {
    over_nats_ws: ["by the client", "by nats.ws", "on and back"],
    over_wsconnect: ["by nats-core and back"],
  };
  for (const bundler of BUNDLERS) {
    for (const [name, seen] of Object.entries(expected)) {
      await t.step(`${name}, by ${bundler}`, async () => {
        await using server = await startServer();
        const { page: tab, errors } = await pageWith(browser, bundle(bundler, name));
        assert.deepEqual(errors, []);
        const late = `new Promise((resolve) => setTimeout(resolve, 60_000, "timed out"))`;
        assert.deepEqual(
          await tab.evaluate(`Promise.race([main("${server.wsUrl}"), ${late}])`),
          seen,
        );
        await tab.close();
      });
    }
  }
});
