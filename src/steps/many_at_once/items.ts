import { Rejected } from "../../core/errors.ts";
import { show } from "../../internal/text/show.ts";
import type { Splitter } from "./each.ts";

/**
 * A splitter for `each`: one part for each entry of an array value.
 *
 * @example
 * ```ts
 * import { Pipeline } from "@msgpipe/msgpipe";
 * import { each, items, json, tap } from "@msgpipe/msgpipe/steps";
 *
 * new Pipeline(json<string[]>(), each(items(), tap((name) => console.log(name))));
 * ```
 */
export function items<P>(): Splitter<readonly P[], P> {
  return {
    *split(list) {
      if (!Array.isArray(list)) {
        throw new Rejected(400, `the value must be an array, not ${show(list)}`);
      }
      for (const value of list) yield { value };
    },
  };
}
