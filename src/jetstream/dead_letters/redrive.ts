import { callHook } from "../../internal/async/then.ts";
import type { Connection } from "../../internal/connection.ts";
import { requireFunction, requireMethods, requireOptions } from "../../internal/options.ts";
import { requirePattern } from "../../internal/subjects.ts";
import { messageOf, show } from "../../internal/text/show.ts";
import { ifFound, type JetStreamOptions, managerOf, requireStream } from "../manager.ts";
import { setupError } from "../setup/setup_error.ts";
import { type DeadLetter, readDeadLetter } from "./dead_letter.ts";
import { LetterSender } from "./sender.ts";

/** Options for {@linkcode redrive}. */
export interface RedriveOptions {
  /** The stream that holds the dead letters. */
  stream: string;
  /**
   * Which of its subjects to read.
   * @default ">"
   */
  deadLetter?: string;
  /** Chooses the letters to send back. By default, all. */
  filter?(letter: DeadLetter): boolean | PromiseLike<boolean>;
  /** Called for each letter that stays because it could not be sent. By default, `console.error`. */
  onError?(error: unknown): unknown;
  /** The client's JetStream options, such as `domain`. */
  jetstream?: JetStreamOptions;
}

/** What {@linkcode redrive} did. */
export interface RedriveResult {
  /** Letters sent back and removed. */
  sent: number;
  /** Letters that `filter` left. */
  skipped: number;
  /** Letters that stay because they could not be sent. */
  failed: number;
}

/**
 * Sends the dead letters that are in a stream now back to their subjects, for the consumers that
 * failed them. Each is removed only once it is stored where its consumer will get it.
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
  requireMethods("redrive: nc", nc, "publish", "subscribe");
  requireOptions("redrive", options, ["stream", "deadLetter", "filter", "onError", "jetstream"]);
  const { stream, deadLetter = ">", filter = () => true, onError = console.error, jetstream } =
    options;
  requirePattern("redrive: deadLetter", deadLetter);
  requireFunction("redrive: filter", filter);
  requireFunction("redrive: onError", onError);

  const manager = await managerOf(nc, jetstream);
  const { config, state } = await requireStream("redrive", manager, stream);
  if (config.deny_delete || config.sealed) {
    throw setupError(
      "DEAD_LETTER_STREAM_UNUSABLE",
      `redrive: stream ${show(stream)} denies deletes, so its letters could not be removed`,
    );
  }
  const get = (query: { seq: number; next_by_subj?: string }) =>
    ifFound(manager.streams.getMessage(stream, query));
  // Another run may have removed it first.
  const remove = (seq: number) =>
    manager.streams.deleteMessage(stream, seq, false).catch(async (error) => {
      if (await get({ seq })) throw error;
    });
  const sender = new LetterSender(nc, jetstream);

  const result = { sent: 0, skipped: 0, failed: 0 };
  for (let seq = Math.max(1, state.first_seq); seq <= state.last_seq; seq++) {
    const stored = await get({ seq, next_by_subj: deadLetter });
    if (!stored || stored.seq > state.last_seq) break;
    seq = stored.seq;
    try {
      const read = await readDeadLetter(stored, (seq) => get({ seq }));
      if (!read) continue;
      if (!await filter(read.letter)) {
        result.skipped++;
        continue;
      }
      await sender.send(read.letter, `${stream}.${seq}.${stored.time.getTime()}`);
      for (const sequence of [seq, ...read.parts]) await remove(sequence);
      result.sent++;
    } catch (cause) {
      result.failed++;
      const error = new Error(`redrive: letter ${seq} of ${stream} stays: ${messageOf(cause)}`, {
        cause,
      });
      callHook(() => onError(error));
    }
  }
  return result;
}
