/** Exact comparisons of JSON numbers, of which an integer beyond 2^53 is a bigint. */

import type { Numeric } from "../big_integers/large_numbers.ts";

export function isNumeric(value: unknown): value is Numeric {
  return typeof value === "number" || typeof value === "bigint";
}

/** One form for equal numbers, such as `1e18` and `10n ** 18n`. Other values stay as they are. */
export function canonical(value: unknown): unknown {
  if (typeof value === "bigint") return Number.isSafeInteger(Number(value)) ? Number(value) : value;
  if (!Number.isInteger(value) || Number.isSafeInteger(value)) return value;
  return scaled(decimalOf(value as number), 0);
}

/** Goes by decimal digits, so that 0.07 is a multiple of 0.01, which `%` denies. */
export function isMultiple(value: Numeric, divisor: Numeric): boolean {
  if (divisor <= 0 || (typeof value === "number" && !Number.isFinite(value))) return false;
  const [a, b] = [decimalOf(value), decimalOf(divisor)];
  const exponent = Math.min(a.exponent, b.exponent);
  return scaled(a, exponent) % scaled(b, exponent) === 0n;
}

/** The number `digits * 10 ** exponent`. */
interface Decimal {
  digits: bigint;
  exponent: number;
}

function decimalOf(value: Numeric): Decimal {
  const [mantissa, power = "0"] = `${value}`.split("e");
  const [whole, fraction = ""] = mantissa.split(".");
  return { digits: BigInt(whole + fraction), exponent: Number(power) - fraction.length };
}

/** The number in units of `10 ** unit`, which is at most its own exponent. */
function scaled({ digits, exponent }: Decimal, unit: number): bigint {
  return digits * 10n ** BigInt(exponent - unit);
}
