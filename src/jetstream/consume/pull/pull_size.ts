import type * as js from "@nats-io/jetstream";
import type { Connection } from "../../../internal/connection.ts";
import type { PullEnd, PullRequest, SentRequest } from "../../pull_loop.ts";
import type { StoredMsg } from "../../stored_msg.ts";

/**
 * Publish acks share the connection with deliveries, and wait behind all that one request brings.
 * Until they come, every parsed payload stays in memory. So a request asks for about this much, and
 * as much again for each millisecond of the round trip.
 */
const BURST_BYTES = 2_097_152;
/** The size that is assumed until a message has come. */
const GUESSED_BYTES = 16_384;
/** While messages flow, a request is brief, so that a stop can wait for its end. */
export const BRIEF_MS = 400;
const LONG_MS = 2000;
/** Messages count as flowing for this long after the last. */
const FLOWING_MS = 10_000;
/** How long after its expiry a request that the server has not ended counts as lost. */
const LOST_AFTER_MS = 1000;

/** Makes a worker's pull requests, and keeps each within its bytes: by the server's limit, or else by an estimate. */
export class PullSize {
  /** The least time from a request to its first message, while the server had messages waiting. */
  roundTripMs = 0;
  /** How many bytes the latest request may still bring. */
  expectedBytes = 0;
  readonly #nc: Connection;
  #serverLimits: boolean;
  /**
   * The next message needs more bytes than this; 0 if nothing is known. It is what the server found
   * too little, or without its limit, the largest message of the latest request.
   */
  #tooFewBytes = 0;
  #lastBytes = GUESSED_BYTES;
  #hadBacklog = false;
  #flowingUntil = performance.now() + FLOWING_MS;

  constructor(nc: Connection) {
    this.#nc = nc;
    this.#serverLimits = canLimitBytes(nc);
  }

  /** Whether the next message may fit in so many bytes. */
  fitsIn(bytes: number): boolean {
    return bytes > this.#tooFewBytes;
  }

  /** A request for up to `wanted` messages within `bytes`. If the next is larger, it comes alone. */
  request(wanted: number, bytes: number, config: Partial<js.ConsumerConfig>): PullRequest {
    const burst = Math.ceil(BURST_BYTES * (1 + this.roundTripMs) / this.#lastBytes);
    let batch = Math.min(wanted, burst, config.max_batch || Infinity);
    let maxBytes = 0;
    this.expectedBytes = bytes;
    if (!this.fitsIn(bytes)) {
      batch = 1;
      // This keeps the worker's other consumers waiting, so the large message must be there.
      if (this.#serverLimits || this.#hadBacklog) this.expectedBytes = Infinity;
    } else if (!this.#serverLimits) {
      // Until a size is known, one message is asked for.
      batch = Math.min(batch, this.#tooFewBytes ? Math.floor(bytes / this.#tooFewBytes) : 1);
    } else if (bytes < Infinity) maxBytes = bytes;
    const usualMs = performance.now() < this.#flowingUntil ? BRIEF_MS : LONG_MS;
    const expiresMs = Math.min(usualMs, (config.max_expires || Infinity) / 1e6);
    return { batch, maxBytes, expiresMs, overdueMs: expiresMs + LOST_AFTER_MS };
  }

  received({ bytes, info }: Pick<StoredMsg, "bytes" | "info">, request: SentRequest): void {
    const isFirst = request.received === 1;
    if (isFirst) {
      const now = performance.now();
      this.#flowingUntil = now + FLOWING_MS;
      if (this.#hadBacklog) {
        this.roundTripMs = Math.min(this.roundTripMs || Infinity, now - request.sentAt);
      }
    }
    this.#hadBacklog = info.pending > 0;
    this.#lastBytes = bytes;
    this.expectedBytes = Math.max(0, this.expectedBytes - bytes);
    if (this.#serverLimits) this.#tooFewBytes = 0;
    else this.#tooFewBytes = isFirst ? bytes : Math.max(bytes, this.#tooFewBytes);
  }

  ended(how: PullEnd, { maxBytes, receivedBytes }: SentRequest): void {
    if (how === "too large") this.#tooFewBytes = maxBytes - receivedBytes;
    // The large message that was expected has not come.
    else if (how === "expired" && this.expectedBytes === Infinity) this.#tooFewBytes = 0;
  }

  /** The new server may be nearer or further, and of another version. */
  reconnected(): void {
    this.roundTripMs = 0;
    this.#serverLimits = canLimitBytes(this.#nc);
  }
}

/**
 * Whether a request may have a limit on bytes. When a redelivery does not fit in one, nats-server 2.9
 * holds it back until `ack_wait`, and sends an acked message again. 2.10.27 is known to do it right.
 */
function canLimitBytes({ info }: Connection): boolean {
  return (info?.version?.localeCompare("2.10.27", "en", { numeric: true }) ?? 0) >= 0;
}
