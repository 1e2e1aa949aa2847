/** Why `consume` or `redrive` would not start. `docs/troubleshooting.md` explains each. */
export type SetupCode =
  | "STREAM_NOT_FOUND"
  | "CONSUMER_NOT_FOUND"
  | "CONSUMER_UNUSABLE"
  | "CONSUMER_DRIFT"
  | "PARTITIONS_UNUSABLE"
  | "PARKING_STREAM_NOT_FOUND"
  | "PARKING_STREAM_UNUSABLE"
  | "KEYS_PARKED"
  | "DEAD_LETTER_STREAM_NOT_FOUND"
  | "DEAD_LETTER_STREAM_UNUSABLE";

/** An error with a `code`, so that a caller can tell the cases apart without reading the text. */
export function setupError(code: SetupCode, message: string, options?: ErrorOptions): Error {
  return Object.assign(new Error(message, options), { code });
}
