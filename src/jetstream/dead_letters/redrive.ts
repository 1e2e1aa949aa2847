import { callHook } from "../../internal/async/then.ts";
import type { Connection } from "../../internal/connection.ts";
import { requireFunction, requireOptions } from "../../internal/options.ts";
import { messageOf } from "../../internal/text/show.ts";
import type { JetStreamOptions } from "../manager.ts";
import type { DeadLetter } from "./dead_letter.ts";
import { InFlight } from "./in_flight.ts";
import { DeadLetterStore } from "./store.ts";
import { DamagedDeadLetter, deadLettersIn } from "./stored_dead_letter.ts";

/** Options for {@linkcode redrive}. */
export interface RedriveOptions {
  /** The stream that holds the dead letters. */
  stream: string;
  /**
   * Which of its subjects to read.
   * @default ">"
   */
  deadLetter?: string;
  /** Chooses the dead letters to send back. By default, all. */
  filter?(letter: DeadLetter): boolean | PromiseLike<boolean>;
  /** Called for each dead letter that could not be sent. By default, `console.error`. */
  onError?(error: unknown): unknown;
  /** The client's JetStream options, such as `domain`. */
  jetstream?: JetStreamOptions;
}

/** What {@linkcode redrive} did. */
export interface RedriveResult {
  /** Dead letters sent back and removed. Of two runs at once, only one counts each. */
  sent: number;
  /** Dead letters that `filter` left. */
  skipped: number;
  /** Dead letters that stay because they could not be sent. */
  failed: number;
}

/**
 * Sends the dead letters that are in a stream now back to their subjects, for the consumers that
 * failed them. Each is removed only once it is stored where its consumer will get it, and none
 * is sent that would push an unread message out of a stream.
 *
 * While a stream has room for 1,024 more messages, up to 256 dead letters or 8 MiB are on their way
 * at once. With less room, and through a source or a mirror, they go one at a time, each after a
 * check of the stream. A dead letter waits up to 2 s for room. If none is made, those after it do
 * not wait for the next 30 s.
 *
 * Into a nearly full stream, a message is sent with `Nats-Expected-Last-Sequence`, or its form for
 * one subject, so that it cannot take room that another publisher has just used. A server before
 * 2.10.14 is not sent that header, because a stream that sources the message would stop at it.
 *
 * @example
 * ```ts
 * import type { NatsConnection } from "@nats-io/nats-core";
 * import { redrive } from "@msgpipe/msgpipe/jetstream";
 *
 * const again = (nc: NatsConnection) => redrive(nc, { stream: "DEAD", filter: (letter) => letter.step === "persist" });
 * ```
 */
export async function redrive(nc: Connection, options: RedriveOptions): Promise<RedriveResult> {
  requireOptions("redrive", options, ["stream", "deadLetter", "filter", "onError", "jetstream"]);
  const { filter = () => true, onError = console.error } = options;
  requireFunction("redrive: filter", filter);
  requireFunction("redrive: onError", onError);
  const store = await DeadLetterStore.open("redrive", nc, options);
  store.requireDeletes();

  const result = { sent: 0, skipped: 0, failed: 0 };
  function stays(id: number, cause: unknown): void {
    result.failed++;
    const text = `redrive: letter ${id} of ${store.name} stays: ${messageOf(cause)}`;
    callHook(() => onError(new Error(text, { cause })));
  }

  const inFlight = new InFlight();
  try {
    for await (const deadLetter of deadLettersIn(store)) {
      try {
        if (deadLetter instanceof DamagedDeadLetter) throw deadLetter.problem;
        if (!await filter(deadLetter.original())) {
          result.skipped++;
          continue;
        }
        const sent = deadLetter.sendBack().then(
          ({ removed }) => removed && result.sent++,
          (cause) => stays(deadLetter.id, cause),
        );
        await inFlight.add(sent, deadLetter.data.length);
      } catch (cause) {
        stays(deadLetter.id, cause);
      }
    }
  } finally {
    await inFlight.finish();
  }
  return result;
}
