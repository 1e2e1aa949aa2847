/**
 * How a message keeps the digits of its big integers, which are those of 2^53 or more.
 *
 * `msg.value` is always what `JSON.parse` gives, so code in TypeScript sees rounded numbers. The
 * digits are in the message's codec, which stays with it when a step sets the value. The steps of a
 * file work on the **exact value**, in which each big integer is a bigint. A message with no big
 * integer has no such codec, and its value is exact as it is.
 */

import { jsonOf } from "../../core/encode.ts";
import { Rejected } from "../../core/errors.ts";
import { MutableMsg, scopeOf } from "../../core/mutable_msg.ts";
import { rootOf } from "../../core/scope.ts";
import { BODY, type Body } from "../../core/state.ts";
import { warn } from "../../internal/options.ts";
import { decodeText } from "../../internal/text/decode.ts";
import type { DigitsCodec, ParsedBody } from "../../internal/text/digits_codec.ts";
import { TEXT_CODEC, toBytes } from "../../internal/text/bytes.ts";
import { messageOf } from "../../internal/text/show.ts";
import { bigDigitsOf, mayHoldBigInteger, replaceLargeNumbers } from "./json_text.ts";
import {
  isHolder,
  isLarge,
  largeIn,
  mapLarge,
  mayHoldLargeFloat,
  requireShallow,
} from "./large_numbers.ts";

/** Making a bigint of more digits would take long, and some engines cannot. */
const MAX_DIGITS = 1000;

/** What a large number was before rounding: a big integer or its digits, or the same float. */
type Original = string | bigint | number;

/** Stands for a bigint while JSON is written. */
const PLACEHOLDER = -(2 ** 53 + 2);

/** The original of the number that each getter of `pin` gives. */
const pinned = /* @__PURE__ */ new WeakMap<object, Original>();

function pinnedAt(holder: object, key: string): Original | undefined {
  return pinned.get(Object.getOwnPropertyDescriptor(holder, key)?.get!);
}

/**
 * Ties an original to its place, until code writes there. Only a setter can notice that: to swap
 * two integers that round to the same number changes nothing else.
 */
function pin(holder: Record<string, unknown>, key: string, original: Original): void {
  const rounded = holder[key];
  const get = () => rounded;
  pinned.set(get, original);
  Reflect.defineProperty(holder, key, {
    get,
    set: (value) => Object.defineProperty(holder, key, { value, writable: true }),
  });
}

/** Knows the digits of one value's big integers, and writes them when a value is encoded. */
export class Digits implements DigitsCodec {
  readonly inner: Body["codec"];
  /** `null` if several were rounded to that number. Those are known only by their places. */
  readonly #byNumber = new Map<number, Original | null>();

  /** `originals` has the shape of `value`, with an original in place of each large number. */
  constructor(value: unknown, originals: unknown, inner: Body["codec"]) {
    this.inner = inner;
    const places: Parameters<typeof pin>[] = [];
    this.#learn({ value }, { value: originals }, 0, places);
    for (const [holder, key, original] of places) {
      if (this.#byNumber.get(holder[key] as number) === null) pin(holder, key, original);
    }
  }

  #learn(
    holder: unknown,
    originals: unknown,
    depth: number,
    places: Parameters<typeof pin>[],
  ): void {
    if (!isHolder(holder) || typeof holder.toJSON === "function") return;
    requireShallow(depth);
    for (const key of Object.keys(holder)) {
      const value = holder[key];
      const original = (originals as Record<string, Original>)[key];
      if (typeof value === "number" && isLarge(value)) {
        const known = this.#byNumber.get(value);
        const isOnlyOne = known === undefined || `${known}` === `${original}`;
        this.#byNumber.set(value, isOnlyOne ? original : null);
        places.push([holder, key, original]);
      } else this.#learn(value, original, depth + 1, places);
    }
  }

  /** The value with a bigint for each number that a big integer was rounded to. */
  exact(value: unknown): unknown {
    return mapLarge(value, (large, holder, key) => {
      if (typeof large === "bigint") return large;
      const known = this.#byNumber.get(large);
      const original = known === null && holder ? pinnedAt(holder, key) ?? null : known;
      if (original === null) {
        const why = "a step in code has moved one, so its digits are not known; send them as text";
        throw new Rejected(400, `several integers beyond 2^53 round to ${large}, and ${why}`);
      }
      if (typeof original !== "string") return original ?? large;
      if (original.replace("-", "").length <= MAX_DIGITS) return BigInt(original);
      throw new Rejected(400, `an integer may have at most ${MAX_DIGITS} digits; send it as text`);
    });
  }

  stringifyWithDigits(value: unknown): string {
    return stringify(this.exact(value));
  }

  encode(value: unknown): Uint8Array {
    const exact = this.exact(value);
    if (exact === value) {
      const plain = new MutableMsg();
      plain[BODY] = { data: undefined, value, codec: this.inner };
      return plain.data;
    }
    if (!this.inner || this.inner === TEXT_CODEC) return toBytes(stringify(exact));
    try {
      return this.inner.encode(exact);
    } catch (cause) {
      const what = "the codec cannot encode a value with an integer beyond 2^53 as a bigint";
      throw new Rejected(400, `${what}: ${messageOf(cause)}`, { cause });
    }
  }
}

/** `JSON.stringify` for an exact value. */
function stringify(exact: unknown): string {
  const replaced: unknown[] = [];
  const text = jsonOf(mapLarge(exact, (large) => {
    if (typeof large === "number" && large !== PLACEHOLDER) return large;
    replaced.push(large);
    return PLACEHOLDER;
  }));
  let next = 0;
  return replaceLargeNumbers(
    text,
    (token) => Number(token) === PLACEHOLDER ? `${replaced[next++]}` : token,
  );
}

/** The digits of the big integers in JSON text, if it has any. `value` is the parsed text. */
export function digitsIn(text: string, value: unknown): Digits | undefined {
  const quoted = replaceLargeNumbers(text, (token) => {
    const digits = bigDigitsOf(token);
    return digits ? `"${digits}"` : token;
  });
  return quoted === text ? undefined : new Digits(value, JSON.parse(quoted), undefined);
}

/** The message's codec, if the message has big integers. */
export function digitsOf(msg: MutableMsg): Digits | undefined {
  const body: ParsedBody | undefined = msg[BODY];
  if (body && !body.codec && !body.isSearched && body.value !== undefined) {
    body.isSearched = true;
    if (!recoverDigits(body)) reportRounding(msg);
  }
  return body?.codec instanceof Digits ? body.codec : undefined;
}

/**
 * Finds the digits for a value that code has made. False if it may have lost some for good. The body
 * is edited in place, because a cache takes a new body for a payload that its pipeline has set.
 */
function recoverDigits(body: ParsedBody): boolean {
  const { value } = body;
  // The bytes are quicker to search than the value, but a line of text has yet to be encoded.
  const isDecoded = body.replay !== undefined;
  if (!isDecoded && !mayHoldLargeFloat(value)) return true;
  const bytes = body.parsedFrom?.();
  if (bytes && !mayHoldBigInteger(bytes)) return true;
  if (!mayHoldLargeFloat(value)) return true;
  if (!bytes) return false;
  try {
    const text = decodeText(bytes);
    const parsed = JSON.parse(text);
    // A schema may have moved the numbers, so its output is matched by number and not by place.
    const isAsParsed = body.data === bytes && JSON.stringify(parsed) === JSON.stringify(value);
    const digits = digitsIn(text, isAsParsed ? value : parsed);
    if (!digits) return true;
    digits.exact(value);
    body.codec = digits;
    if (body.data !== bytes) body.data = undefined;
    return true;
  } catch {
    // Several integers round to one number, or an item's bytes are not JSON.
    return false;
  }
}

/** The pipelines for which rounding has been reported. */
const reported = /* @__PURE__ */ new WeakSet<object>();

function reportRounding(msg: MutableMsg): void {
  const pipeline = rootOf(scopeOf(msg)).pipeline ?? reported;
  if (reported.has(pipeline)) return;
  reported.add(pipeline);
  warn(
    "a step in code gave a pipeline file a number of 2^53 or more; if it is an integer such as " +
      "an id, it goes on rounded. To keep its digits, let the file's own json step parse the " +
      "payload first, or send the integer as text",
  );
}

/**
 * The payload for an exact value. The bigints in `kept` stay bigints in its `value`: they came from
 * a codec or a step of the user's, which expects them back.
 */
export function bodyOf(
  exact: unknown,
  codec: Body["codec"],
  kept?: ReadonlySet<unknown>,
): ParsedBody {
  const value = mapLarge(exact, (large) => kept?.has(large) ? large : Number(large));
  if (value === exact) return { data: undefined, value, codec, isSearched: true };
  return { data: undefined, value, codec: new Digits(value, exact, codec) };
}

/** Gives the message an exact value. `addsBig` says that the step may bring its own big integers. */
export function setExact(msg: MutableMsg, exact: unknown, addsBig = false): void {
  const digits = digitsOf(msg);
  const codec = digits ? digits.inner : msg[BODY]?.codec;
  const body: ParsedBody = digits || addsBig
    ? bodyOf(exact, codec, largeIn(msg.value))
    : { data: undefined, value: exact, codec, isSearched: true };
  msg[BODY] = body;
}
