/** The formats whose checks in the library do not take linear time. */

import { Rejected } from "../../core/errors.ts";

const LINK = /^(?:https?|ftp):\/\/([^/?#]*)/i;
const LABEL = /^(?!-)[-a-z\d\u00a1-\uffff]+(?<!-)$/iu;
const TOP_LEVEL_DOMAIN = /^(?:[a-z\u00a1-\uffff]{2,}|xn--[-a-z\d]+)$/iu;
const IPV4 = /^([1-9]\d{0,2})\.(\d\d?|[12]\d\d)\.(\d\d?|[12]\d\d)\.([1-9]\d{0,2})$/;
const PRIVATE_IPV4 = /^(?:10|127|169\.254|192\.168|172\.(?:1[6-9]|2\d|3[01]))\./;

/** Whether the text is an `http`, `https` or `ftp` link to a domain or a public IPv4 address. */
export function isUrl(text: string): boolean {
  const authority = LINK.exec(text)?.[1];
  if (!authority || /\s/.test(text) || authority.lastIndexOf("@") === 0) return false;
  const host = authority.slice(authority.lastIndexOf("@") + 1).replace(/:\d{2,5}$/, "");
  const bytes = IPV4.exec(host)?.slice(1).map(Number);
  if (bytes) {
    return !PRIVATE_IPV4.test(host) && [223, 255, 255, 254].every((most, i) => bytes[i] <= most);
  }
  const labels = host.split(".");
  return labels.length > 1 && TOP_LEVEL_DOMAIN.test(labels.at(-1)!) &&
    labels.every((label) => LABEL.test(label));
}

/** JavaScript takes quadratic time to parse a long class, or many groups of one name. */
const MAX_REGEX_LENGTH = 8192;

/** The escapes such as `\p{L}` that were found valid. Unicode has a few thousand. */
const validProperties = /* @__PURE__ */ new Set<string>();

/** Whether the text is a regular expression. */
export function isRegex(text: string): boolean {
  if (text.length > MAX_REGEX_LENGTH) {
    const limit = `the format "regex" takes at most ${MAX_REGEX_LENGTH} characters`;
    throw new Rejected(413, `${limit}, not ${text.length}`);
  }
  // JavaScript builds a large table for each `\p{…}`. `\d` is allowed in the same places.
  const light = text.replace(/\\(?:[pP]\{[\w=]+\}|.)/gs, (escape) => {
    if (escape.length > 2 && !validProperties.has(escape) && compiles(escape)) {
      validProperties.add(escape);
    }
    return validProperties.has(escape) ? "\\d" : escape;
  });
  return compiles(light);
}

function compiles(source: string): boolean {
  try {
    return !!new RegExp(source, "u");
  } catch {
    return false;
  }
}

/**
 * A schema's pattern, with the flag `u` as the standard asks. Many published ones have an escape
 * such as `\-` or `\_`, which that flag forbids, so those are read without it.
 */
export function regexpOf(source: string): RegExp | undefined {
  try {
    // Without the flag, `\p{L}` or another language's `\A` would match the letters as written.
    const needsFlag = /\\(?:[pPu]\{|[^\W\d_bBcdDfknrsStuvwWx])/.test(source.replaceAll("\\\\", ""));
    return new RegExp(source, needsFlag || compiles(source) ? "u" : "");
  } catch {
    return undefined;
  }
}
