/** A waiting schedule, a stored format that `docs/formats.md` describes. */

import type * as js from "@nats-io/jetstream";
import { subjectToken } from "../../internal/store/keys.ts";

/** No key gives this token. */
export const CANCEL_TOKEN = "mp1~cancel";
export const CANCEL_HEADER = "Msgpipe-Cancels";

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
