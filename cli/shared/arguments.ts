/** Reads a command's flags. A value that may be a secret is never repeated in an error. */

import { readFile } from "node:fs/promises";
import process from "node:process";
import { parseArgs } from "node:util";
import { unknownName } from "../../src/config/reading/mistakes.ts";
import { isHeaderName } from "../../src/internal/headers.ts";
import { messageOf, show } from "../../src/internal/text/show.ts";
import { usageError } from "./failure.ts";

export interface Flag {
  help: string;
  /** What its value is called in the help. Without this, it takes none. */
  value?: string;
  /** For the help: what holds without the flag. */
  byDefault?: string;
  short?: string;
  /** The variable that stands in for it. */
  env?: string;
  repeats?: boolean;
}

export type Flags = Record<string, Flag>;

export interface Syntax {
  name: string;
  /** The flags, under the headings that the help gives them. */
  flags: Record<string, Flags>;
}

const UNIT_MS: Record<string, number> = {
  ns: 1e-6,
  us: 1e-3,
  ms: 1,
  s: 1000,
  m: 60_000,
  h: 3_600_000,
  d: 86_400_000,
  w: 604_800_000,
};
const DURATION_PART = /(\d+(?:\.\d*)?|\.\d+)(ns|us|ms|s|m|h|d|w)/gy;

/** The arguments after a command's name. */
export class Arguments {
  readonly positionals: string[] = [];
  readonly #given = new Map<string, string[]>();
  readonly #flags: Flags;

  constructor({ flags }: Syntax, args: string[]) {
    this.#flags = Object.assign({ help: { short: "h", help: "" } }, ...Object.values(flags));
    const options = Object.fromEntries(
      Object.entries(this.#flags).map(([name, { value, short }]) => [
        name,
        { type: value ? "string" as const : "boolean" as const, ...short && { short } },
      ]),
    );
    for (const token of parseArgs({ args, options, strict: false, tokens: true }).tokens) {
      if (token.kind === "positional") this.positionals.push(token.value);
      if (token.kind === "option") this.#add(token.name, token.value, token.inlineValue);
    }
  }

  #add(name: string, value: string | undefined, isInline: boolean | undefined): void {
    if (!Object.hasOwn(this.#flags, name)) {
      const known = Object.keys(this.#flags).map((flag) => `--${flag}`);
      throw usageError(unknownName("flag", name.length > 1 ? `--${name}` : `-${name}`, known));
    }
    const flag = this.#flags[name];
    if (!flag.value && value !== undefined) throw usageError(`--${name} takes no value`);
    // An empty filter, as from a shell variable that is not set, would choose every dead letter.
    if (flag.value && (!value || (!isInline && value.startsWith("--")))) {
      throw usageError(`--${name} needs a value, as in --${name} ${flag.value}`);
    }
    if (this.has(name) && !flag.repeats) throw usageError(`--${name} is given twice`);
    this.#given.set(name, [...this.all(name), value ?? ""]);
  }

  /** Whether the flag is on the command line. */
  has(name: string): boolean {
    return this.#given.has(name);
  }

  /** The values of a flag that repeats. */
  all(name: string): string[] {
    return this.#given.get(name) ?? [];
  }

  /** The flag's value, or else its variable's. */
  text(name: string): string | undefined {
    const env = this.#flags[name]?.env;
    return this.all(name)[0] ?? (env && process.env[env] || undefined);
  }

  /** The flag, or its variable if the value came from that. */
  nameOf(name: string): string {
    const env = this.#flags[name]?.env;
    return env && !this.has(name) && process.env[env] ? env : `--${name}`;
  }

  count(name: string, least = 1): number | undefined {
    const text = this.text(name);
    return text === undefined ? undefined : parseCount(`--${name}`, text, least);
  }

  /** In milliseconds. */
  duration(name: string): number | undefined {
    return this.durations(name, false)?.[0];
  }

  /** Durations with commas between them, in milliseconds. */
  durations(name: string, isList = true): number[] | undefined {
    const whole = this.text(name);
    return whole === undefined ? undefined : (isList ? whole.split(",") : [whole]).map((text) => {
      const parts = [...text.matchAll(DURATION_PART)];
      if (text && parts.map(([part]) => part).join("") === text) {
        return Math.round(parts.reduce((ms, [, n, unit]) => ms + Number(n) * UNIT_MS[unit], 0));
      }
      throw usageError(
        `${this.nameOf(name)} must be a time such as 500ms, 30s, 1m30s, 2h or 7d, not ${
          show(text)
        }`,
      );
    });
  }

  oneOf<const Word extends string>(name: string, words: readonly Word[]): Word | undefined {
    const text = this.text(name) as Word | undefined;
    if (text === undefined || words.includes(text)) return text;
    throw usageError(`--${name} must be one of ${words.join(", ")}, not ${show(text)}`);
  }

  /** The values of `--header`. A name with nothing after its colon has the value `undefined`. */
  headers(): Record<string, string | undefined> {
    return Object.fromEntries(
      this.all("header").map((pair) => {
        const [name, value] = pair.split(/:(.*)/s);
        if (value !== undefined && isHeaderName(name)) return [name, value.trim() || undefined];
        throw usageError("--header must be NAME:VALUE");
      }),
    );
  }

  /** The contents of the file that the flag names. */
  async file(name: string): Promise<Uint8Array | undefined> {
    const path = this.text(name);
    return path === undefined ? undefined : await readBytes(path, `the file of --${name}`);
  }

  /** Refuses each of the flags that is given. */
  forbid(names: string[], why: string): void {
    const name = names.find((name) => this.has(name));
    if (name) throw usageError(`--${name} ${why}`);
  }
}

export function parseCount(what: string, text: string, least = 1): number {
  if (/^\d{1,15}$/.test(text) && Number(text) >= least) return Number(text);
  throw usageError(`${what} must be a whole number, ${least} or more, not ${show(text)}`);
}

/** A file's contents. `what` is how an error calls it. */
export async function readBytes(path: string, what: string = path): Promise<Uint8Array> {
  try {
    return new Uint8Array(await readFile(path));
  } catch (error) {
    const { code } = error as NodeJS.ErrnoException;
    const why = code === "ENOENT" ? "there is no such file" : code ?? messageOf(error);
    throw usageError(`cannot read ${what}: ${why}`);
  }
}
