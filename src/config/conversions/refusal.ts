/** The error for a value that cannot be converted, with a `map` step that fixes it if one can. */

import { Rejected } from "../../core/errors.ts";
import { show } from "../../internal/text/show.ts";
import { getIn, type Match, pathOf } from "../fields/paths.ts";

/** A way to fix a value. */
export interface Remedy {
  /** The words before the step, such as "to drop the sign, put this step first". */
  advice: string;
  /** JSONata for the new value, given JSONata for the old one. */
  rewrite(old: string): string;
}

/** Throws. `right` says what the value should have been. */
export type Refuse = (right: string, remedy?: Remedy) => never;

/** The advice for a value that no setting can read, and that has no remedy of its own. */
export const NO_SETTING = `no setting reads it, so rewrite it with "map" first`;

/** The remedy for text such as `N/A` or `-`, which stands for a missing value. */
export function remedyForPlaceholder(text: string): Remedy | undefined {
  if (text.length > 20 || /[\p{N}{]/u.test(text)) return undefined;
  return {
    advice: "if it means no value, put this step first",
    rewrite: (old) => `$trim($string(${old})) = ${JSON.stringify(text)} ? null : ${old}`,
  };
}

export function refuser(match: Match, root: unknown): Refuse {
  return (right, remedy) => {
    const fault = `${pathOf(match.keys)} is ${show(match.value)}, but must be ${right}`;
    if (!remedy) throw new Rejected(400, fault);
    const step = mapStep(match, root, remedy);
    throw new Rejected(400, `${fault}; ${step ? `${remedy.advice}: ${step}` : NO_SETTING}`);
  };
}

/** A step in YAML that rewrites the field, in every item if it lies in a list. */
function mapStep({ keys }: Match, root: unknown, { rewrite }: Remedy): string | undefined {
  const isIndex = (depth: number) => Array.isArray(getIn(root, keys.slice(0, depth)));
  if (isIndex(keys.length - 1) || keys.some((key) => key.includes("`"))) return undefined;
  const holder = keys.slice(0, -1).filter((_, depth) => !isIndex(depth)).map((key) => `\`${key}\``);
  const key = keys.at(-1)!;
  const change = `{${JSON.stringify(key)}: ${rewrite(`\`${key}\``)}}`;
  return `map: '${`$ ~> |${holder.join(".") || "$"}|${change}|`.replaceAll("'", "''")}'`;
}
