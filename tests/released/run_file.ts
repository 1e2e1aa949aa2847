/** Runs one released test file in a process of its own, and reads its report. */

import { existsSync } from "node:fs";
import { fileURLToPath } from "node:url";
import { output } from "../../scripts/commands.ts";
import type { Checkout } from "./checkout.ts";

const LEAVE_OUT = fileURLToPath(new URL("leave_out.ts", import.meta.url));
const MAX_MS = 10 * 60_000;

export interface Result {
  name: string;
  skipped?: boolean;
  error?: string;
}

/** Runs Deno in the checkout, and resolves with what went wrong, if anything did. */
export function errorOf(checkout: Checkout, ...args: string[]): Promise<string | undefined> {
  const options = {
    cwd: checkout.dir,
    env: { NO_COLOR: "1" },
    signal: AbortSignal.timeout(MAX_MS),
  };
  return output(Deno.execPath(), args, options).then(() => undefined, (error) => error.message);
}

/** The result of each test in the file. A run that broke, or had no test, is one more failure. */
export async function runFile(checkout: Checkout, file: string): Promise<Result[]> {
  const report = `${checkout.dir}/${file}.xml`;
  const flags = ["-A", "--no-check", "--preload", LEAVE_OUT, `--junit-path=${report}`];
  flags.push("--config", checkout.configOf(file));
  const error = await errorOf(checkout, "test", ...flags, file, "--", checkout.commit);
  const results = existsSync(report) ? parse(Deno.readTextFileSync(report)) : [];
  const isExplained = error ? results.some((result) => result.error) : results.length > 0;
  return isExplained
    ? results
    : [...results, { name: "its run", error: error ?? "it has no test" }];
}

function parse(junit: string): Result[] {
  return junit.split("<testcase ").slice(1).map((testcase) => {
    const failure = testcase.match(/<(?:failure|error)\b[^>]*>([^<]*)/);
    return {
      name: unescape(testcase.match(/^name="([^"]*)"/)![1]),
      skipped: /<skipped\b/.test(testcase),
      error: failure ? unescape(failure[1]).trim() || "it failed" : undefined,
    };
  });
}

function unescape(xml: string): string {
  const entities: Record<string, string> = { lt: "<", gt: ">", quot: '"', apos: "'", amp: "&" };
  return xml.replace(/&(\w+);/g, (whole, name) => entities[name] ?? whole);
}
