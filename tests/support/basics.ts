/** What all tests share. It runs on any runtime. */

import { headers, type MsgHdrs } from "@nats-io/nats-core";
import { MutableMsg } from "@msgpipe/msgpipe";

export const bytes = (text: string) => new TextEncoder().encode(text);

export function headersOf(record: Record<string, string>): MsgHdrs {
  const made = headers();
  for (const [name, value] of Object.entries(record)) made.set(name, value);
  return made;
}

/** A message as though it had arrived with this payload. */
export function message(
  data: string | Uint8Array = "",
  { subject = "test", headers }: { subject?: string; headers?: Record<string, string> } = {},
): MutableMsg {
  return new MutableMsg({
    subject,
    data: typeof data === "string" ? bytes(data) : data,
    headers: headers && headersOf(headers),
  });
}

/** One turn of the event loop. */
export const turn = () => new Promise((resolve) => setTimeout(resolve));

/** How long `until` waits, unless it is told otherwise. The production set-up raises it. */
export const patience = { ms: 30_000 };

/** Waits until the condition holds. */
export async function until(condition: () => unknown, timeoutMs = patience.ms): Promise<void> {
  for (const deadline = Date.now() + timeoutMs; !await condition();) {
    if (Date.now() > deadline) throw new Error(`never came true: ${condition}`);
    await new Promise((resolve) => setTimeout(resolve, 3));
  }
}

/** A promise that the test opens by hand. */
export function gate() {
  let open!: () => void;
  const opened = new Promise<void>((resolve) => open = resolve);
  return { open, opened };
}

/** A promise that never settles. */
export const never = () => new Promise<never>(() => {});

/** What the promise rejects with. */
// deno-lint-ignore no-explicit-any
export function failureOf(promise: PromiseLike<unknown>): PromiseLike<any> {
  return promise.then(() => Promise.reject(new Error("it did not fail")), (error) => error);
}

/** Collects what `console.warn` is given. Use it with `using`. */
export function captureWarnings() {
  const real = console.warn;
  const seen: string[] = [];
  console.warn = (...args) => void seen.push(args.at(-1));
  return { seen, [Symbol.dispose]: () => void (console.warn = real) };
}
