import { callHook } from "../../internal/async/then.ts";
import type { Connection } from "../../internal/connection.ts";
import { requireFunction, requireOptions } from "../../internal/options.ts";
import { messageOf } from "../../internal/text/show.ts";
import type { JetStreamOptions } from "../manager.ts";
import { DeadLetterStore } from "./store.ts";
import { deadLettersIn, ReadableDeadLetter, type StoredLetter } from "./stored_dead_letter.ts";

/** Options for {@linkcode deadLetters}. */
export interface DeadLettersOptions {
  /** The stream that holds the dead letters. */
  stream: string;
  /**
   * Which of its subjects to read.
   * @default ">"
   */
  deadLetter?: string;
  /** Called for each dead letter that cannot be read. By default, `console.error`. */
  onError?(error: unknown): unknown;
  /** The client's JetStream options, such as `domain`. */
  jetstream?: JetStreamOptions;
}

/**
 * Yields the dead letters that are in a stream now, oldest first. Reading them changes nothing.
 *
 * Messages that are not dead letters are passed over. A stream with limits retention and more than
 * 100 messages is read through a temporary consumer, two pages ahead, each of up to 1,000 messages
 * or 4 MiB. The consumer is deleted at the end, or by the server after a minute without use.
 *
 * Otherwise the messages are asked for by sequence, up to 32 at a time, which is slower. That is so
 * for work queues and interest streams, where a consumer would remove what it reads, and whenever
 * the temporary consumer is refused or lost.
 *
 * @example
 * ```ts
 * import type { NatsConnection } from "@nats-io/nats-core";
 * import { deadLetters } from "@msgpipe/msgpipe/jetstream";
 *
 * async function discardInvalid(nc: NatsConnection) {
 *   for await (const letter of deadLetters(nc, { stream: "DEAD" })) {
 *     if (letter.code === 400) await letter.discard();
 *   }
 * }
 * ```
 */
export async function* deadLetters(
  nc: Connection,
  options: DeadLettersOptions,
): AsyncGenerator<StoredLetter, void, undefined> {
  requireOptions("deadLetters", options, ["stream", "deadLetter", "onError", "jetstream"]);
  const { onError = console.error } = options;
  requireFunction("deadLetters: onError", onError);
  const store = await DeadLetterStore.open("deadLetters", nc, options);
  for await (const deadLetter of deadLettersIn(store)) {
    if (deadLetter instanceof ReadableDeadLetter) {
      yield deadLetter;
      continue;
    }
    const { id, problem: cause } = deadLetter;
    const text = `deadLetters: letter ${id} of ${store.name} cannot be read: ${messageOf(cause)}`;
    callHook(() => onError(new Error(text, { cause })));
  }
}
