/** What a worker that goes on working tells `onError`. `docs/troubleshooting.md` explains each. */
export type NoticeCode =
  | "OUTAGE_BEGAN"
  | "OUTAGE_ENDED"
  | "OUTAGE_IN_DOUBT"
  | "CRASH_IN_DOUBT"
  | "HISTORY_NOT_KEPT"
  | "MAX_DELIVER_SET"
  | "CONSUMER_FULL"
  | "EVENT_LOOP_BLOCKED"
  | "MESSAGES_REMOVED"
  | "PARKING_FAILED"
  | "PARKING_FULL"
  | "PARTITIONS_CHANGED"
  | "START_DELAYED";

export function notice(code: NoticeCode, message: string, options?: ErrorOptions): Error {
  return Object.assign(new Error(message, options), { code });
}
