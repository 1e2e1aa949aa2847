/**
 * JSONata has only floats, so during an evaluation a float of its own stands in for each big
 * integer. Stand-ins are in the order of their integers, and next to them. So JSONata copies,
 * compares, sorts and counts them rightly, and only computing with one has to be refused.
 */

import { Rejected } from "../../core/errors.ts";
import { replaceLargeNumbers } from "../big_integers/json_text.ts";
import { isLarge, mapLarge, type Numeric } from "../big_integers/large_numbers.ts";

/** Leaves room above it for stand-ins of integers that are too large for a float. */
const LARGEST = 1e308;

/** What to write in place of a computation that would round. */
export const ROUNDING_FIX = 'if a float will do, write $number(x & "e0") in place of x; ' +
  "for its first digits, write $number($substring($string(x), 0, 13))";

/** The next float away from zero. */
function above(float: number): number {
  const bits = new DataView(new ArrayBuffer(8));
  bits.setFloat64(0, float);
  bits.setBigUint64(0, bits.getBigUint64(0) + 1n);
  return bits.getFloat64(0);
}

/** The stand-ins of one evaluation. */
export class StandIns {
  readonly #standIns = new Map<Numeric, number>();
  /** What each stands for. A float that stands for itself is left out, and may be computed with. */
  readonly #originals = new Map<unknown, Numeric>();
  /** For the stand-in of a float that may be a rounded integer: the integer that it is too near. */
  readonly #rivals = new Map<unknown, Numeric>();
  readonly #taken: Set<number>;

  /** Takes all large numbers that the evaluation starts with. Floats need their place in the order. */
  constructor(numbers: readonly Numeric[]) {
    const finite = numbers.filter((number) => number !== Infinity && number !== -Infinity);
    // Each sign by itself and away from zero, so that no stand-in falls among the safe integers.
    for (const sign of [1, -1]) {
      const ofSign = finite.filter((number) => number > 0 === sign > 0);
      let size = 0;
      let previous: Numeric = 0;
      for (const number of ofSign.sort((a, b) => a < b ? -sign : a > b ? sign : 0)) {
        const rounded = Math.abs(Number(number));
        if (number < previous || number > previous) {
          size = Math.max(rounded === Infinity ? LARGEST : rounded, above(size));
        }
        previous = number;
        const standIn = sign * size;
        this.#standIns.set(number, standIn);
        const isTaken = typeof number === "number" && this.#originals.has(standIn);
        if (number !== standIn && !isTaken) this.#originals.set(standIn, number);
      }
    }
    this.#taken = new Set(this.#standIns.values());
  }

  /** Notes each float of `floats` that an integer of `integers` rounds to. They have no known order. */
  doubt(floats: readonly Numeric[], integers: readonly Numeric[]): void {
    const byFloat = new Map<Numeric, Numeric>();
    for (const number of integers) {
      if (typeof number === "bigint") byFloat.set(Number(number), number);
    }
    for (const float of floats) {
      const rival = byFloat.get(float);
      const standIn = this.#standIns.get(float);
      if (rival && standIn !== this.#standIns.get(rival)) this.#rivals.set(standIn, rival);
    }
  }

  /** The exact value as JSONata is to see it. */
  enter(exact: unknown): unknown {
    return mapLarge(exact, (large) => this.#standIns.get(large) ?? large);
  }

  /** A result as an exact value. */
  leave(result: unknown): unknown {
    return mapLarge(result, (large) => this.#originals.get(large) ?? large);
  }

  /** The JSON text with digits in place of the stand-ins. */
  withDigits(json: string): string {
    return replaceLargeNumbers(json, (token) => `${this.#originals.get(Number(token)) ?? token}`);
  }

  /** What goes into a computation, with floats in place of their stand-ins. Refuses an integer's. */
  operand(operand: unknown, computation: string): unknown {
    return replacing(operand, this.#originals, (original) => {
      if (typeof original === "number") return original;
      refuse(`${computation} would round ${original}, which is beyond 2^53; ${ROUNDING_FIX}`);
    });
  }

  /** What a computation gave. A float that equals a stand-in gets its own, so that it stays itself. */
  result(float: unknown): unknown {
    if (typeof float !== "number" || !isLarge(float) || !Number.isFinite(float)) return float;
    let standIn = this.#standIns.get(float);
    if (standIn !== undefined) return standIn;
    for (standIn = float; this.#taken.has(standIn);) standIn = above(standIn);
    this.#taken.add(standIn);
    this.#standIns.set(float, standIn);
    if (standIn !== float) {
      this.#originals.set(standIn, float);
      this.#rivals.set(standIn, this.#originals.get(float)!);
    }
    return standIn;
  }

  /** One side of a comparison. Refuses a float that cannot be told from an integer. */
  compared(operand: unknown): unknown {
    return replacing(operand, this.#rivals, (rival, standIn) => {
      const float = this.leave(standIn);
      // A float such as 2e18 is taken for the integer that it is printed as.
      if (`${float}` === `${rival}`) return this.enter(rival);
      refuse(`${float} was read as a float or computed, so it cannot be compared with ${rival}`);
    });
  }
}

/** The operand, or the list of operands, with each that is in `table` replaced. */
function replacing(
  operand: unknown,
  table: ReadonlyMap<unknown, Numeric>,
  replace: (found: Numeric, item: unknown) => unknown,
): unknown {
  const one = (item: unknown) => table.has(item) ? replace(table.get(item)!, item) : item;
  if (!Array.isArray(operand)) return one(operand);
  return operand.some((item) => table.has(item)) ? operand.map(one) : operand;
}

export function refuse(why: string): never {
  throw new Rejected(400, `the expression failed: ${why}`);
}
