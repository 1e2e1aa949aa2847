/** A waiting schedule, a stored format that `docs/formats.md` describes. */

import type * as js from "@nats-io/jetstream";
import type { Incoming } from "../../core/client_types.ts";
import { Dropped } from "../../core/errors.ts";
import { readHeader } from "../../internal/headers.ts";
import { subjectToken } from "../../internal/store/keys.ts";
import { show } from "../../internal/text/show.ts";
import { setupError } from "../setup_error.ts";

/** No key gives this token. */
export const CANCEL_TOKEN = "mp1~cancel";
const CANCEL_HEADER = "Msgpipe-Cancels";

/** A key or an id, as the last token of the subject that its schedule waits on. */
export function tokenOf(key: string): string {
  return subjectToken("mp1", key);
}

/** The headers that have the server publish a message to `target` at that Unix time in milliseconds. */
export function scheduleHeaders(target: string, at: number): [string, string[]][] {
  return [
    ["Nats-Schedule", [`@at ${new Date(at).toISOString()}`]],
    ["Nats-Schedule-Target", [target]],
  ];
}

/**
 * The headers that remove the schedule on `subject`. They must not include a rollup: before 2.14,
 * the server then skips the removal, and still confirms.
 */
export function cancelHeaders(subject: string): [string, string[]][] {
  return [["Nats-Schedule-Next", ["purge"]], ["Nats-Scheduler", [subject]], [CANCEL_HEADER, ["1"]]];
}

/** The headers of the message that replaces all earlier cancellations, which have done their work. */
export function sweepHeaders(): [string, string[]][] {
  return [["Nats-Rollup", ["sub"]], [CANCEL_HEADER, ["1"]]];
}

/** The headers that the server gives the due message, in place of those of `scheduleHeaders`. */
export function dueHeaders(waitsOn: string): [string, string[]][] {
  return [["Nats-Scheduler", [waitsOn]], ["Nats-Schedule-Next", ["purge"]]];
}

/** Whether the stream is on a server that knows schedules: 2.12 and later, of API level 2. */
export function knowsSchedules({ metadata }: js.StreamConfig): boolean {
  return Number(metadata?.["_nats.level"]) >= 2;
}

/**
 * Why a consumer must not run this message, if it is a waiting schedule or a cancellation. With
 * `Dropped` it may be acked. Any other error ends the runner: an ack would remove the schedule.
 */
export function whyNotDue(msg: Incoming, stream: js.StreamConfig): Error | undefined {
  try {
    if (readHeader(msg.headers, CANCEL_HEADER)) return new Dropped("it cancels a schedule");
    if (!readHeader(msg.headers, "Nats-Schedule") || !knowsSchedules(stream)) return;
  } catch {
    // Headers that the client cannot decode fail the step that reads them, not the runner.
    return;
  }
  const isCopy = stream.mirror || stream.sources?.length;
  if (stream.retention === "limits" || isCopy) return new Dropped("a schedule that is not yet due");
  return setupError(
    "CONSUMER_UNUSABLE",
    `consume: the consumer reads the schedule that waits on ${show(msg.subject)}, and in stream ` +
      `${show(stream.name)} an ack would cancel it; give it a filter that leaves such subjects out`,
  );
}
