import assert from "node:assert/strict";
import { ConfigError, type LoadOptions, loadPipeline } from "@msgpipe/msgpipe/config";
import { failureOf, message } from "../support/basics.ts";

/** The mistakes of a description, as its error lists them. */
export async function mistakesOf(
  source: string | object,
  options?: LoadOptions,
): Promise<string[]> {
  const error = await failureOf(loadPipeline(source, options));
  assert.ok(error instanceof ConfigError, error);
  return error.message.split("\n  ").slice(1);
}

/** Asserts that the description has one mistake, and which. */
export async function refuses(source: string | object, mistake: RegExp, options?: LoadOptions) {
  const found = await mistakesOf(source, options);
  assert.equal(found.length, 1, found.join("\n"));
  assert.match(found[0], mistake);
}

/** The message after `json` and the steps, which are YAML as it stands between `[` and `]`. */
export async function through(steps: string, value: unknown, options?: LoadOptions) {
  const pipeline = await loadPipeline(`steps: [json, ${steps}]`, options);
  const headers = { Tenant: "acme" };
  return await pipeline.transform(message(JSON.stringify(value), { subject: "in.eu", headers }));
}

/** What the steps make of a value. */
export async function made(steps: string, value: unknown, options?: LoadOptions): Promise<unknown> {
  return (await through(steps, value, options)).json();
}

/** The code and the text with which the steps refuse a value. */
export async function rejection(steps: string, value: unknown): Promise<string> {
  const error = await failureOf(through(steps, value));
  assert.equal(error.name, "Rejected", error);
  return `${error.code} ${error.message}`;
}
