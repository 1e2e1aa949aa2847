import type { Connection } from "../../../internal/connection.ts";

/**
 * Whether a request may have a limit on bytes. When a redelivery does not fit in one, nats-server 2.9
 * holds it back until `ack_wait`, and sends an acked message again. 2.10.27 is known to do it right.
 */
function canLimitBytes({ info }: Connection): boolean {
  return (info?.version?.localeCompare("2.10.27", "en", { numeric: true }) ?? 0) >= 0;
}

/**
 * Confirmations share the connection with deliveries, and wait behind all that one request brings.
 * Until they come, every parsed payload stays in memory. So a request asks for about this much, and
 * as much again for each millisecond of the round trip.
 */
const BURST_BYTES = 2_097_152;
/** The size that is assumed until a message has come. */
const GUESSED_BYTES = 16_384;

/** Keeps a pull request within a number of bytes: by the server's limit, or else by an estimate. */
export class PullSize {
  readonly #nc: Connection;
  #serverLimits: boolean;
  /**
   * The next message needs more bytes than this; 0 if nothing is known. It is what the server found
   * too little, or without its limit, the largest message of the latest request.
   */
  #tooFewBytes = 0;
  #lastBytes = GUESSED_BYTES;

  constructor(nc: Connection) {
    this.#nc = nc;
    this.#serverLimits = canLimitBytes(nc);
  }

  /** Whether the server has said what does not fit. If not, that is an estimate. */
  get isExact(): boolean {
    return this.#serverLimits;
  }

  /** Whether the next message may fit in so many bytes. */
  fitsIn(bytes: number): boolean {
    return bytes > this.#tooFewBytes;
  }

  /** What to ask for, to get up to `wanted` messages within `bytes`. 0 bytes is no limit. */
  request(wanted: number, bytes: number, roundTripMs: number): { batch: number; bytes: number } {
    const batch = Math.min(wanted, Math.ceil(BURST_BYTES * (1 + roundTripMs) / this.#lastBytes));
    // A message that fits no request with a limit on bytes is asked for alone.
    if (!this.fitsIn(bytes)) return { batch: 1, bytes: 0 };
    if (this.#serverLimits) return { batch, bytes };
    // Until a size is known, one message is asked for.
    const fitting = this.#tooFewBytes ? Math.floor(bytes / this.#tooFewBytes) : 1;
    return { batch: Math.min(batch, fitting), bytes: 0 };
  }

  /** A message of this size has arrived. */
  received(bytes: number, isFirstOfRequest: boolean): void {
    this.#lastBytes = bytes;
    if (this.#serverLimits) this.#tooFewBytes = 0;
    else this.#tooFewBytes = isFirstOfRequest ? bytes : Math.max(bytes, this.#tooFewBytes);
  }

  /** The server has ended a request, because the next message did not fit in the bytes left. */
  ranOut(bytesLeft: number): void {
    this.#tooFewBytes = bytesLeft;
  }

  /** The large message that was expected has not come. */
  forget(): void {
    this.#tooFewBytes = 0;
  }

  /** The new server may be of another version. */
  reconnected(): void {
    this.#serverLimits = canLimitBytes(this.#nc);
  }
}
