/** Runs the tests of this folder a few at a time. They share one build, so also one process. */

import type { Browser } from "playwright-core";
import { type BrowserName, findBrowser, IN_CI } from "../../scripts/browsers.ts";
import { launch } from "../browser/support.ts";

type Body = (t: Deno.TestContext) => Promise<void>;

const waiting: { name: string; fn: Body; ignore: boolean }[] = [];

/** Adds a test. With words after `--` on the command line, only if its name has one of them. */
export function test(name: string, fn: Body, { ignore = false } = {}): void {
  const isChosen = Deno.args.length === 0 || Deno.args.some((word) => name.includes(word));
  if (isChosen) waiting.push({ name, fn, ignore });
}

/** Runs the tests as steps of `t`, and starts them in the order in which they were added. */
export async function runTests(t: Deno.TestContext): Promise<void> {
  if (waiting.length === 0) throw new Error(`no test's name has ${Deno.args.join(" or ")} in it`);
  // Steps that overlap cannot tell whose resources are whose.
  const unsanitized = { sanitizeOps: false, sanitizeResources: false, sanitizeExit: false };
  async function work(): Promise<void> {
    for (let next; (next = waiting.shift());) await t.step({ ...next, ...unsanitized });
  }
  // More than there are cores, because a test often waits for the registry or the server.
  await Promise.all(Array.from({ length: navigator.hardwareConcurrency + 2 }, work));
}

/** A function that calls `make` the first time, and has the same result ever after. */
export function shared<T>(make: () => Promise<T>): () => Promise<T> {
  let made: Promise<T> | undefined;
  return () => made ??= make();
}

/** Adds a test with a step for each of `BROWSERS`. A missing one is skipped, or in CI it fails. */
export function inBrowsers(
  name: string,
  body: (browser: Browser, t: Deno.TestContext) => Promise<void>,
): void {
  test(name, async (t) => {
    for (
      const kind of (Deno.env.get("BROWSERS") ?? "Chromium,Firefox").split(",") as BrowserName[]
    ) {
      const { missing } = await findBrowser(kind);
      await t.step({
        name: `in ${kind}`,
        ignore: !!missing && !IN_CI,
        async fn(t) {
          await using browser = await launch(kind);
          await body(browser, t);
        },
      });
    }
  });
}
