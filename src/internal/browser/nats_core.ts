/**
 * The four things that msgpipe takes from nats-core, for pages. nats-core on npm is CommonJS, so a
 * bundler cannot leave any of it out, and a page that connects with `nats.ws` would carry two
 * clients. The `browser` field of `package.json` has bundlers use this file in its place.
 * `tests/core/browser_headers.test.ts` holds it to the real one.
 */

import type { MsgHdrs } from "../../core/client_types.ts";

/** How a header's name is compared. The values are those of the client's `Match`. */
type Match = "exact" | "canonical" | "insensitive";

/** Headers that behave as the client's do, and that any version of the client can send. */
export class MsgHdrsImpl implements MsgHdrs {
  readonly headers: Map<string, string[]> = new Map();
  // The client's `equals` reads the code by this name.
  readonly _code: number;
  readonly description: string;

  constructor(code = 0, description = "") {
    this._code = code;
    this.description = description;
  }

  get code(): number {
    return this._code;
  }

  get status(): string {
    return `${this.code} ${this.description}`.trim();
  }

  get hasError(): boolean {
    return this.code >= 300;
  }

  [Symbol.iterator](): MapIterator<[string, string[]]> {
    return this.headers.entries();
  }

  size(): number {
    return this.headers.size;
  }

  keys(): string[] {
    return [...this.headers.keys()];
  }

  has(name: string, match?: Match): boolean {
    return this.#spellings(name, match).length > 0;
  }

  get(name: string, match?: Match): string {
    return this.values(name, match)[0] ?? "";
  }

  last(name: string, match?: Match): string {
    return this.headers.get(this.#spellings(name, match)[0])?.at(-1) ?? "";
  }

  values(name: string, match?: Match): string[] {
    return this.#spellings(name, match).flatMap((key) => this.headers.get(key)!);
  }

  set(name: string, value: string, match?: Match): void {
    this.delete(name, match);
    this.append(name, value, match);
  }

  append(name: string, value: string, match?: Match): void {
    const canonicalName = canonical(name);
    if (/[\r\n]/.test(value)) throw invalid("values cannot contain \\r or \\n");
    const [key = match === "canonical" ? canonicalName : name] = this.#spellings(name, match);
    this.headers.set(key, [...this.headers.get(key) ?? [], value.trim()]);
  }

  delete(name: string, match?: Match): void {
    for (const key of this.#spellings(name, match)) this.headers.delete(key);
  }

  equals(other: MsgHdrs): boolean {
    const sorted = (values: string[]) => [...values].sort().join("\n");
    return other?.code === this.code && other.keys().length === this.size() &&
      [...this].every(([name, values]) =>
        other.has(name) && sorted(values) === sorted(other.values(name))
      );
  }

  toRecord(): Record<string, string[]> {
    return Object.fromEntries(this);
  }

  /** The header block of the NATS protocol. */
  toString(): string {
    if (!this.size() && !this.code) return "";
    const status = this.code && this.description ? ` ${this.status}` : "";
    const lines = [...this].flatMap(([name, values]) => values.map((one) => `${name}: ${one}\r\n`));
    return `NATS/1.0${status}\r\n${lines.join("")}\r\n`;
  }

  encode(): Uint8Array {
    return new TextEncoder().encode(this.toString());
  }

  /** The names that it holds which match this one. */
  #spellings(name: string, match: Match = "exact"): string[] {
    const sought = match === "canonical" ? canonical(name) : name;
    return this.keys().filter((key) =>
      match === "insensitive" ? key.toLowerCase() === name.toLowerCase() : key === sought
    );
  }
}

/** The name with a capital at the start of each word, as in `Content-Type`. Refuses a bad name. */
function canonical(name: string): string {
  const bad = name.match(/[^!-9;-~]/);
  if (bad) throw invalid(`'${bad}' is not a valid character in a header name`);
  return name.toLowerCase().replace(/(?:^|-)[a-z]/g, (start) => start.toUpperCase());
}

function invalid(why: string): Error {
  return Object.assign(new Error(`'header' ${why}`), { name: "InvalidArgumentError" });
}

export function headers(code?: number, description?: string): MsgHdrsImpl {
  return new MsgHdrsImpl(code, description);
}

/** Makes ids of 22 letters and digits. */
export const nuid = {
  next(): string {
    // React Native has no `crypto`.
    const random = globalThis.crypto?.getRandomValues(new Uint8Array(22)) ??
      Array.from({ length: 22 }, () => Math.floor(Math.random() * 36));
    return Array.from(random, (byte) => (byte % 36).toString(36)).join("").toUpperCase();
  },
};

export function createInbox(prefix?: string): string {
  return `${prefix || "_INBOX"}.${nuid.next()}`;
}
