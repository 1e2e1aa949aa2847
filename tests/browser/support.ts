/** What the tests in a real browser share. */

import { type Browser, chromium } from "playwright-core";
import { findChromium } from "../../scripts/chromium.ts";

const found = await findChromium();

/** Starts the browser, which by itself then contacts nobody. */
export function launch(): Promise<Browser> {
  if (found.missing) throw new Error(found.missing);
  const args = ["--disable-gpu", "--disable-quic", "--disable-background-networking"];
  return chromium.launch({ executablePath: found.path, args });
}

/** A test with a browser of its own. With no Chromium it is skipped, or in CI it fails. */
export function browserTest(
  name: string,
  body: (browser: Browser, t: Deno.TestContext) => Promise<void>,
): void {
  const ignore = !!found.missing && !/^(?:true|1)$/.test(Deno.env.get("CI") ?? "");
  Deno.test({
    name: ignore ? `${name} (${found.missing})` : name,
    ignore,
    async fn(t) {
      await using browser = await launch();
      await body(browser, t);
    },
  });
}

/** An empty page from loopback, where WebCrypto works, with the script loaded. */
export async function pageWith(browser: Browser, script: string, type = "module") {
  const http = Deno.serve(
    { hostname: "127.0.0.1", port: 0, onListen() {} },
    ({ url }) =>
      url.endsWith(".js")
        ? new Response(script, { headers: { "Content-Type": "text/javascript; charset=utf-8" } })
        : new Response(`<!DOCTYPE html><script type="${type}" src="page.js"></script>`, {
          headers: { "Content-Type": "text/html; charset=utf-8" },
        }),
  );
  try {
    const page = await browser.newPage();
    const errors: Error[] = [];
    page.on("pageerror", (error) => errors.push(error));
    await page.goto(`http://127.0.0.1:${http.addr.port}/`);
    return { page, errors };
  } finally {
    await http.shutdown();
  }
}
