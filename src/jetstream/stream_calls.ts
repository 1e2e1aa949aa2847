/** The calls that create or change a stream, as code for an error message to quote. */

import type * as js from "@nats-io/jetstream";

type Settings = Partial<js.StreamConfig>;

/** The call that creates a stream, by default named after its first subject. */
export function addStreamCall(settings: Settings & { subjects: string[] }): string {
  const name = settings.subjects[0].match(/[\w-]+/g)?.join("_").toUpperCase() ?? "STREAM";
  return `await jsm.streams.add(${literal({ name, ...settings })})`;
}

/** The call that changes these settings of a stream. */
export function updateStreamCall(name: string, settings: Settings): string {
  return `await jsm.streams.update(${JSON.stringify(name)}, ${literal(settings)})`;
}

function literal(settings: Settings): string {
  const text = (value: unknown): string =>
    Array.isArray(value) ? `[${value.map(text).join(", ")}]` : JSON.stringify(value);
  const fields = Object.entries(settings).map(([name, value]) => `${name}: ${text(value)}`);
  return `{ ${fields.join(", ")} }`;
}
