/** Limits on regular expressions, because a match that has begun cannot be interrupted. */

import { Rejected } from "../../core/errors.ts";

/** The longest text for a pattern that repeats. Even `\s+$` takes quadratic time. */
const MAX_TEXT = 16_384;

/** An escape, a class, the start of a group, a count in braces, or one character. */
const TOKEN = /\\.|\[(?:\\.|[^\]\\])*\]|\((?:\?(?:<?[=!]|<[^>]*>|[^:]*:))?|\{\d+(?:,\d*)?\}|./gs;
const REPEAT = /^(?:[*+]|\{\d+(?:,\d*)?\})$/;
const CHOICE = /^(?:[*+?|]|\{\d+,\d*\})$/;

/** Whether a repeated group holds a choice, as in `(a+)+`. Only that takes exponential time. */
export function repeatsAChoice({ source }: RegExp): boolean {
  const tokens = source.match(TOKEN) ?? [];
  /** For each open group, whether it holds a choice. */
  const groups = [false];
  for (const [i, token] of tokens.entries()) {
    if (token[0] === "(") groups.push(false);
    else if (CHOICE.test(token)) groups[groups.length - 1] = true;
    else if (token === ")" && groups.pop()) {
      if (REPEAT.test(tokens[i + 1] ?? "")) return true;
      groups[groups.length - 1] = true;
    }
  }
  return false;
}

/** A regular expression that refuses long text, if it repeats anything. */
export class BoundedRegExp extends RegExp {
  override exec(text: string): RegExpExecArray | null {
    if (text?.length > MAX_TEXT && this.source.match(TOKEN)!.some((token) => REPEAT.test(token))) {
      const limit = `/${this.source}/ takes at most ${MAX_TEXT} characters, not ${text.length}`;
      throw new Rejected(413, `${limit}; shorten the text with $substring`);
    }
    return super.exec(text);
  }
}
