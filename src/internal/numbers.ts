/**
 * Whether the value is a number so large that parsing may have changed its last digits. Two ids or
 * keys that differed in the payload may then be equal.
 */
export function isRounded(value: unknown): boolean {
  return Number.isInteger(value) && !Number.isSafeInteger(value);
}

/** Whether the value is a finite number that parsing cannot have rounded. */
export function isExactNumber(value: unknown): boolean {
  return Number.isFinite(value) && !isRounded(value);
}
