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
import { MutableMsg } from "../../core/mutable_msg.ts";
import { BODY, type Body } from "../../core/state.ts";
import type { DigitsCodec } from "../../internal/text/digits_codec.ts";
import { TEXT_CODEC, toBytes } from "../../internal/text/bytes.ts";
import { messageOf } from "../../internal/text/show.ts";
import { bigDigitsOf, replaceLargeNumbers } from "./json_text.ts";
import { isHolder, isLarge, largeIn, mapLarge, requireShallow } from "./large_numbers.ts";

/** Making a bigint of more digits would take long, and some engines cannot. */
const MAX_DIGITS = 1000;

/** What a large number was before rounding: a big integer or its digits, or the same float. */
type Original = string | bigint | number;

/** Stands for a bigint while JSON is written. */
const PLACEHOLDER = -(2 ** 53 + 2);

/** Knows the digits of one value's big integers, and writes them when a value is encoded. */
export class Digits implements DigitsCodec {
  readonly inner: Body["codec"];
  /** For each list or map that holds a large number, the same with the originals. */
  readonly #byHolder = new WeakMap<object, Record<string, unknown>>();
  /** For numbers that code has moved elsewhere. `null` if several were rounded to that number. */
  readonly #byNumber = new Map<number, Original | null>();

  /** `originals` has the shape of `value`, with an original in place of each large number. */
  constructor(value: unknown, originals: unknown, inner: Body["codec"]) {
    this.inner = inner;
    this.#learn(value, originals, 1);
  }

  #learn(value: unknown, original: unknown, depth: number): void {
    if (typeof value === "number" && isLarge(value)) {
      const known = this.#byNumber.get(value);
      const isOnlyOne = known === undefined || `${known}` === `${original}`;
      this.#byNumber.set(value, isOnlyOne ? original as Original : null);
    }
    if (!isHolder(value)) return;
    requireShallow(depth);
    const originals = original as Record<string, unknown>;
    for (const key of Object.keys(value)) {
      if (isLarge(value[key])) this.#byHolder.set(value, originals);
      this.#learn(value[key], originals[key], depth + 1);
    }
  }

  /** The value with a bigint for each number that a big integer was rounded to. */
  exact(value: unknown): unknown {
    return mapLarge(value, (large, holder, key) => {
      if (typeof large === "bigint") return large;
      const inPlace = holder && this.#byHolder.get(holder)?.[key] as Original | undefined;
      const original = Number(inPlace) === large ? inPlace : this.#byNumber.get(large);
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
  const codec = msg[BODY]?.codec;
  return codec instanceof Digits ? codec : undefined;
}

/**
 * The payload for an exact value. The bigints in `kept` stay bigints in its `value`: they came from
 * a codec or a step of the user's, which expects them back.
 */
export function bodyOf(exact: unknown, codec: Body["codec"], kept?: ReadonlySet<unknown>): Body {
  const value = mapLarge(exact, (large) => kept?.has(large) ? large : Number(large));
  if (value === exact) return { data: undefined, value, codec };
  return { data: undefined, value, codec: new Digits(value, exact, codec) };
}

/** Gives the message an exact value. `addsBig` says that the step may bring its own big integers. */
export function setExact(msg: MutableMsg, exact: unknown, addsBig = false): void {
  const digits = digitsOf(msg);
  if (!digits && !addsBig) msg.value = exact;
  else msg[BODY] = bodyOf(exact, digits ? digits.inner : msg[BODY]?.codec, largeIn(msg.value));
}
