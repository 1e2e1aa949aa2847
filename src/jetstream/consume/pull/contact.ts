/** A question that has had no answer for this long shows that JetStream is out of reach. */
const SILENT_AFTER_MS = 1000;

/**
 * Whether a consumer is in touch with its consumer. A connection that is up does not say: it may be half
 * open, or its server cut off. An answer does, and shows that all keep-alives before it have arrived.
 */
export class Contact {
  /** Whether the latest question failed, or is overdue. */
  isSilent = false;
  /** Grows whenever keep-alives may have come too late for `ack_wait`. */
  lapses = 0;
  /** Keep-alives that were due until this time have arrived. */
  #reachedAt = performance.now();
  #askedAt: number | undefined;

  /** Notes a question to the server, and how it ends. */
  async ask<T>(question: Promise<T>, ackWaitMs: number): Promise<T> {
    const askedAt = performance.now();
    this.#askedAt ??= askedAt;
    try {
      const answer = await question;
      this.check(ackWaitMs);
      this.#reachedAt = Math.max(this.#reachedAt, askedAt);
      this.isSilent = false;
      return answer;
    } catch (error) {
      this.isSilent = true;
      throw error;
    } finally {
      this.#askedAt = undefined;
    }
  }

  /** Called in each round. With `needsProof`, only an answer shows that all is well. */
  round(ackWaitMs: number, needsProof: boolean): void {
    const now = performance.now();
    this.check(ackWaitMs);
    this.isSilent ||= now - (this.#askedAt ?? now) > SILENT_AFTER_MS;
    if (!needsProof && !this.isSilent) this.#reachedAt = now;
  }

  /** A message's last keep-alive may be almost half of `ack_wait` old, so the other half is a lapse. */
  check(ackWaitMs: number): void {
    if (performance.now() - this.#reachedAt > ackWaitMs * 0.55) this.lapses++;
  }
}
