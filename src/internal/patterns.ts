/** Subject patterns with named tokens, such as `orders.:region.new`. */

import type { OrUnknown } from "../core/step_flow.ts";

/**
 * The names of a pattern's `:name` tokens.
 * @internal
 */
export type ParamNames<Pattern> = Pattern extends `${infer Token}.${infer Rest}`
  ? ParamNames<Token> | ParamNames<Rest>
  : Pattern extends `:${infer Name}` ? Exclude<Name, "">
  : never;

/**
 * The context `C`, as the step of a pattern finds it.
 * @internal
 */
export type Routed<C, Pattern> = [ParamNames<Pattern>] extends [never] ? OrUnknown<C>
  : OrUnknown<C> & { params: { [Name in ParamNames<Pattern>]: string } };

/** The name of a `:name` token, or `undefined` for any other. */
export function paramName(token: string): string | undefined {
  return /^:./.test(token) ? token.slice(1) : undefined;
}

/** The pattern, with each `:name` token replaced by what `fill` makes of its name. */
export function fillParams(pattern: string, fill: (name: string) => string): string {
  return pattern.split(".").map((token) => paramName(token) ? fill(token.slice(1)) : token).join(
    ".",
  );
}
