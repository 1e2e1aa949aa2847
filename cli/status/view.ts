/** How `status` shows a consumer as text. */

import type { WaitingKey } from "../../src/jetstream/parking/waiting_keys.ts";
import { errorCell } from "../dead/views.ts";
import { counted, table } from "../shared/terminal.ts";
import type { PartitionStatus, Status } from "./read.ts";

const NONE = "-";
const UNITS = [["d", 86_400], ["h", 3600], ["m", 60], ["s", 1]] as const;

/** `key` is the one that the user asked about, if any. */
export function linesOf(status: Status, key: string | undefined): string[] {
  const { ordered, partitions, keys } = status;
  if (!ordered) return table([["CONSUMER", "BACKLOG", "UNACKED"], ...partitions.map(countsOf)]);

  const isShown = ({ partition }: PartitionStatus) =>
    key === undefined || keys.length === 0 || keys.some((one) => one.partition === partition);
  const partitionTable = table([
    ["CONSUMER", "BACKLOG", "UNACKED", "OWNER"],
    ...partitions.filter(isShown).map((one) => [...countsOf(one), one.owner ?? "(no worker)"]),
  ]);
  if (keys.length === 0) return [...partitionTable, "", ...noKeyIsWaiting(key)];

  const keyTable = table([
    ["KEY", "PARTITION", "BACKLOG", "PARKED", "ATTEMPTS", "WAITING", "NEXT ATTEMPT", "LAST ERROR"],
    ...keys.map(rowOf),
  ]);
  return [...partitionTable, "", ...keyTable, summaryOf(status)];
}

function countsOf({ consumer, backlog, unacked, maxAckPending }: PartitionStatus): string[] {
  const isFull = maxAckPending !== null && unacked >= maxAckPending;
  return [consumer, `${backlog}`, `${unacked}${isFull ? " (full)" : ""}`];
}

function noKeyIsWaiting(key: string | undefined): string[] {
  if (key === undefined) return ["No key is waiting."];
  return [
    `Key ${key} is not parked, and has no wait of more than about 5 s. Its messages may be finished,`,
    "or be among those counted above, or have become dead letters: see msgpipe dead ls --contains.",
  ];
}

function rowOf(waiting: WaitingKey): string[] {
  const { key, partition, backlog, parked, attempts, since, nextAttempt, error } = waiting;
  const dueInMs = (nextAttempt?.getTime() ?? 0) - Date.now();
  return [
    key ?? NONE,
    `${partition}`,
    `${backlog}`,
    parked ? "yes" : "no",
    `${attempts}`,
    durationOf(Date.now() - since.getTime()),
    dueInMs > 0 ? `in ${durationOf(dueInMs)}` : "now",
    errorCell(undefined, error ?? NONE),
  ];
}

function summaryOf({ totals, keys }: Status): string {
  const parts = [
    `${counted(totals.keys, "key")} waiting, with ${counted(totals.messages, "message")}`,
    ...totals.parkedKeys ? [`${counted(totals.parkedMessages, "message")} parked`] : [],
    ...totals.keys > keys.length ? [`raise --limit to see more than ${keys.length}`] : [],
  ];
  return `${parts.join("; ")}.`;
}

/** In its largest unit and the next, as in `2h5m` or `40s`. */
export function durationOf(ms: number): string {
  let seconds = Math.max(0, Math.round(ms / 1000));
  const largest = UNITS.findIndex(([, size]) => seconds >= size);
  if (largest < 0) return "0s";
  return UNITS.slice(largest, largest + 2).map(([unit, size]) => {
    const count = Math.floor(seconds / size);
    seconds %= size;
    return count > 0 ? `${count}${unit}` : "";
  }).join("");
}
