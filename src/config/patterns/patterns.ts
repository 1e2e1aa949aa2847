/** Chooses the engine for each regular expression of a file, and warns where none is safe. */

import { messageOf } from "../../internal/text/show.ts";
import type { Mistakes, Place } from "../reading/mistakes.ts";
import { backtracksLittle } from "./backtracking.ts";
import { type Re2, Re2Pattern, unsupportedIn } from "./re2.ts";
import { parsePattern } from "./syntax.ts";

/** How a pattern is run. */
export type Engine =
  /** JavaScript's engine, which takes linear time for this pattern. */
  | { kind: "native" }
  | { kind: "re2"; pattern: Re2Pattern }
  /** JavaScript's engine, although some text may take it very long. `remedy` says what to do. */
  | { kind: "unsafe"; remedy: string };

/** The regular expressions of one file. */
export class Patterns {
  readonly #engines = new Map<string, Engine>();

  constructor(readonly mistakes: Mistakes) {}

  /** Takes note of a pattern. `captures` says whether its matches are used, or only tested for. */
  async add(regexp: RegExp, place: Place, captures: boolean): Promise<void> {
    const engine = this.#engines.get(`${regexp}`) ?? await chooseEngine(regexp, captures);
    this.#engines.set(`${regexp}`, engine);
    if (engine.kind !== "unsafe") return;
    const risk = `/${regexp.source}/ may block the process on some text`;
    this.mistakes.warn(place, `${risk}; ${engine.remedy}`);
  }

  engineOf(regexp: RegExp): Engine {
    return this.#engines.get(`${regexp}`) ?? { kind: "native" };
  }
}

async function chooseEngine(regexp: RegExp, captures: boolean): Promise<Engine> {
  const pattern = parsePattern(regexp);
  if (backtracksLittle(pattern, regexp.multiline)) return { kind: "native" };
  const cannotTake = (what: string): Engine => ({
    kind: "unsafe",
    remedy: `rewrite it, because the linear-time engine cannot take ${what}`,
  });
  const unsupported = unsupportedIn(regexp, pattern, captures);
  if (unsupported) return cannotTake(unsupported);
  const re2 = await loadRe2();
  if (!re2) {
    return { kind: "unsafe", remedy: `install the package "re2js" to run it in linear time` };
  }
  try {
    return { kind: "re2", pattern: new Re2Pattern(re2, regexp, pattern) };
  } catch (error) {
    return cannotTake(`counts above 1000, or a pattern this large (${messageOf(error)})`);
  }
}

async function loadRe2(): Promise<Re2 | undefined> {
  // Bundlers let an import fail only if it stands in a `try`.
  try {
    return (await import("re2js")).RE2JS;
  } catch {
    return undefined;
  }
}
