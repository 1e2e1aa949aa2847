/** What the tests in a real browser share. */

import { type Browser, chromium, firefox, type Page } from "playwright-core";
import { type BrowserName, findBrowser, IN_CI } from "../../scripts/browsers.ts";

const CHOSEN = (Deno.env.get("BROWSERS") ?? "Chromium,Firefox").split(",") as BrowserName[];
const found = {} as Record<BrowserName, Awaited<ReturnType<typeof findBrowser>>>;
for (const name of CHOSEN) found[name] = await findBrowser(name);

/** Starts the browser, which by itself then contacts nobody. */
export function launch(name: BrowserName = CHOSEN[0]): Promise<Browser> {
  const { missing, path: executablePath } = found[name];
  if (missing) throw new Error(missing);
  if (name === "Firefox") {
    // This channel drives a stock Firefox, over WebDriver BiDi. Playwright is held at 1.64,
    // because later versions send a command that Firefox ESR 153 does not know.
    const firefoxUserPrefs = { "network.dns.disabled": true };
    return firefox.launch({ channel: "moz-firefox", executablePath, firefoxUserPrefs });
  }
  const args = ["--disable-gpu", "--disable-quic", "--disable-background-networking"];
  return chromium.launch({ executablePath, args });
}

/** A test in each of `BROWSERS`. Where one is missing its test is skipped, or in CI it fails. */
export function browserTest(
  name: string,
  body: (browser: Browser, t: Deno.TestContext) => Promise<void>,
): void {
  for (const kind of CHOSEN) {
    const { missing } = found[kind];
    const ignore = !!missing && !IN_CI;
    Deno.test({
      name: `${name}, in ${kind}${ignore ? ` (${missing})` : ""}`,
      ignore,
      async fn(t) {
        await using browser = await launch(kind);
        await body(browser, t);
      },
    });
  }
}

/** Waits until an element that matches the selector is shown with this text. */
export function shows(page: Page, selector: string, hasText: string | RegExp): Promise<void> {
  return page.locator(selector, { hasText }).first().waitFor();
}

/** Collects the page's uncaught errors, but for Firefox's report of each connect that fails. */
export function uncaughtErrors(page: Page): Error[] {
  const errors: Error[] = [];
  page.on("pageerror", (error) => /connection to .*ws:/.test(`${error}`) || errors.push(error));
  return errors;
}

/** Makes the page open its WebSockets to `url`, and count them in its global `attempts`. */
export async function connectTo(page: Page, url: string): Promise<void> {
  await page.addInitScript(`globalThis.attempts = 0;
    globalThis.WebSocket = class extends WebSocket {
      constructor() { super("${url}"); attempts++; }
    }`);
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
