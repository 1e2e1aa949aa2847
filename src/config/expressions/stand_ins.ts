/**
 * JSONata has only floats, so during an evaluation a float of its own stands in for each big
 * integer. Stand-ins are in the order of their integers, and next to them. So JSONata copies,
 * compares, sorts and counts them rightly, and only computing with one has to be refused.
 */

import { Rejected } from "../../core/errors.ts";
import { replaceLargeNumbers } from "../big_integers/json_text.ts";
import { mapLarge, type Numeric } from "../big_integers/large_numbers.ts";

/** Leaves room above it for stand-ins of integers that are too large for a float. */
const LARGEST = 1e308;

/** The next float above a positive one. */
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

  /** Refuses a stand-in, or a list with one, as what goes into a computation or comes out of it. */
  forbid<T>(operand: T, computation: string): T {
    for (const item of Array.isArray(operand) ? operand : [operand]) {
      const original = this.#originals.get(item);
      if (original === undefined) continue;
      const why = `${computation} would round ${original}, which is beyond 2^53`;
      throw new Rejected(400, `the expression failed: ${why}`);
    }
    return operand;
  }
}
