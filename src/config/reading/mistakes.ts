import { show } from "../../internal/text/show.ts";

/** One thing that is wrong with a description. */
export interface Mistake {
  /** Its line, from 1. A description that was given as an object has none. */
  line?: number | undefined;
  /** Where it is, as in `steps[2].retry.attempts`. */
  path: string;
  /** What is wrong, and what would be right. */
  message: string;
}

/**
 * Thrown by `loadPipeline`. Its message lists every mistake, one on a line.
 *
 * If the text is not YAML, only that is reported. If a mistake's line holds a no-break space or an
 * invisible character, its message names that.
 *
 * @example
 * ```ts
 * import { ConfigError, loadPipeline } from "@msgpipe/msgpipe/config";
 *
 * await loadPipeline("steps: [jsno]").catch((error) => {
 *   if (error instanceof ConfigError) console.log(error.mistakes[0].line); // 1
 * });
 * ```
 */
export class ConfigError extends Error {
  /** Always `"ConfigError"`. */
  override name = "ConfigError";
  /** The mistakes, in the order of their lines. */
  readonly mistakes: readonly Mistake[];

  /** Takes the mistakes, in any order. */
  constructor(mistakes: readonly Mistake[]) {
    const sorted = mistakes.toSorted((a, b) => (a.line ?? 0) - (b.line ?? 0));
    const count = `${sorted.length} mistake${sorted.length === 1 ? "" : "s"}`;
    super([`the pipeline has ${count}:`, ...sorted.map(describe)].join("\n  "));
    this.mistakes = sorted;
  }
}

/** The mistake or warning as one line, with its place. */
export function describe({ line, path, message }: Mistake): string {
  const place = [line && `line ${line}`, path].filter(Boolean).join(", ");
  return place ? `${place}: ${message}` : message;
}

/** Where something stands in a description. */
export interface Place extends Omit<Mistake, "message"> {
  /** Its offset in the text. Unlike the path, this is the same at each use of an alias. */
  offset?: number | undefined;
}

const MAX_MISTAKES = 200;

/** Collects the mistakes and warnings of one load. */
export class Mistakes {
  /** Counts every mistake, including one that an alias repeats and that is listed only once. */
  count = 0;
  readonly warnings: Mistake[] = [];
  /** By line, what to add to the message of any mistake there. */
  readonly hints = new Map<number | undefined, string>();
  readonly #listed = new Map<string, Mistake>();

  add({ line, path, offset }: Place, message: string): undefined {
    if (++this.count > MAX_MISTAKES) {
      this.stop({ line, path: "" }, `checking stopped here, after ${MAX_MISTAKES} mistakes`);
    }
    message += this.hints.get(line) ?? "";
    const key = `${offset ?? `${line} ${path}`} ${message}`;
    if (!this.#listed.has(key)) this.#listed.set(key, { line, path, message });
  }

  /** Notes something that loads, but may go wrong on messages. */
  warn({ line, path }: Place, message: string): void {
    this.warnings.push({ line, path, message });
  }

  /** Adds a mistake that makes further checks impossible, and throws. */
  stop({ line, path }: Place, message: string): never {
    throw new ConfigError([...this.#listed.values(), { line, path, message }]);
  }

  throwIfAny(): void {
    if (this.count) throw new ConfigError([...this.#listed.values()]);
  }
}

/** The message for an unknown name. It suggests the nearest known one, or else lists them. */
export function unknownName(kind: string, name: string, known: readonly string[]): string {
  const typed = name.slice(0, 40).toLowerCase();
  let nearest: string | undefined;
  let least = Math.max(2, typed.length >> 1) + 1;
  for (const candidate of known.slice(0, 500)) {
    const edits = distance(typed, candidate.slice(0, 40).toLowerCase());
    if (edits < least && edits < typed.length) [nearest, least] = [candidate, edits];
  }
  const list = known.length ? `use one of ${known.slice(0, 50).join(", ")}` : "none is defined";
  return `unknown ${kind} ${show(name)}; ${nearest ? `did you mean ${show(nearest)}?` : list}`;
}

/** How many insertions, deletions, changes and swaps of neighbours turn `a` into `b`. */
export function distance(a: string, b: string): number {
  let before: number[] = [];
  let above = Array.from({ length: b.length + 1 }, (_, j) => j);
  for (let i = 1; i <= a.length; i++) {
    const row = [i];
    for (let j = 1; j <= b.length; j++) {
      const swapped = i > 1 && j > 1 && a[i - 1] === b[j - 2] && a[i - 2] === b[j - 1];
      row[j] = Math.min(
        above[j] + 1,
        row[j - 1] + 1,
        above[j - 1] + +(a[i - 1] !== b[j - 1]),
        swapped ? before[j - 2] + 1 : Infinity,
      );
    }
    [before, above] = [above, row];
  }
  return above[b.length];
}
