/** Finds and replaces large numbers in JSON text. It needs neither `JSON.rawJSON` nor a reviver. */

/** The length of 2^53, which is 9007199254740992. */
const DIGITS = 16;

const QUOTE = 0x22;
const MINUS = 0x2d;
const POINT = 0x2e;
const NINE = 0x39;
const BACKSLASH = 0x5c;

const WHOLE_NUMBER = /^(-?\d+)(?:\.0+)?$/;

/** The digits of a JSON number, if it is a whole number of 2^53 or more and has no exponent. */
export function bigDigitsOf(token: string): string | undefined {
  return Number.isSafeInteger(Number(token)) ? undefined : WHOLE_NUMBER.exec(token)?.[1];
}

function isDigit(code: number): boolean {
  return code >= 0x30 && code <= NINE;
}

/** Whether it is white space, one of `:,[`, or the last byte of UTF-8's byte-order mark. */
function mayPrecedeNumber(byte: number): boolean {
  return byte === 0x3a || byte === 0x2c || byte === 0x5b || byte <= 0x20 || byte === 0xbf;
}

/** Whether it is a digit or one of `+-.Ee`. */
function isInNumber(code: number): boolean {
  return isDigit(code) || code === 0x2b || code === MINUS || code === POINT || code === 0x45 ||
    code === 0x65;
}

/**
 * False if the JSON payload surely has no big integer. Every payload passes through here, so it
 * looks at only each 16th byte: one of those lies in any run of 16 digits. Searching the text, or
 * the parsed value, takes two to five times as long. See `bench/big_integers.ts`.
 */
export function mayHoldBigInteger(bytes: Uint8Array): boolean {
  const { length } = bytes;
  // The byte-order mark of UTF-16, in which no two digits are adjacent bytes.
  if (bytes[0] >= 0xfe) return true;
  for (let at = DIGITS - 1; at < length; at += DIGITS) {
    if (!isDigit(bytes[at])) continue;
    // A run that began earlier has been looked at. To go back over it each time would be quadratic.
    const earliest = Math.max(0, at - DIGITS);
    let start = at;
    while (start > earliest && isDigit(bytes[start - 1])) start--;
    const sign = start > 0 && bytes[start - 1] === MINUS ? 1 : 0;
    // As in a fraction, or in an id that is text.
    if (start > sign && !mayPrecedeNumber(bytes[start - sign - 1])) continue;
    // A shorter number, or one that starts with 1 to 8, is below 2^53.
    let last = start + (bytes[start] === NINE ? DIGITS - 1 : DIGITS);
    if (last >= length) continue;
    while (last > at && isDigit(bytes[last])) last--;
    if (last > at) continue;
    while (at < length && isDigit(bytes[at])) at++;
    // Otherwise it ends a string, such as "urn:order:738529527931269425".
    if (bytes[at] !== QUOTE) return true;
  }
  return false;
}

/** Valid JSON text, with each number that may be 2^53 or more replaced. Strings are left alone. */
export function replaceLargeNumbers(text: string, replace: (token: string) => string): string {
  const { length } = text;
  let replaced = "";
  let copied = 0;
  for (let at = 0; at < length; at++) {
    const code = text.charCodeAt(at);
    if (code === QUOTE) at = endOfString(text, at);
    else if (code === MINUS || isDigit(code)) {
      const start = at;
      while (at + 1 < length && isInNumber(text.charCodeAt(at + 1))) at++;
      const token = text.slice(start, at + 1);
      if (token.length < DIGITS && !token.includes("e")) continue;
      replaced += text.slice(copied, start) + replace(token);
      copied = at + 1;
    }
  }
  return replaced + text.slice(copied);
}

/** The index of the quote that ends the string which starts at `start`. */
function endOfString(text: string, start: number): number {
  let at = start + 1;
  for (; at < text.length; at++) {
    const code = text.charCodeAt(at);
    if (code === QUOTE) break;
    if (code === BACKSLASH) at++;
  }
  return at;
}
