import type { MutableMsg } from "../core/mutable_msg.ts";
import { runOf } from "./runner_facts.ts";
import { deliveryOf } from "./step_path/branching.ts";

/** What a log line says of a message from a stream. */
export interface StoredAt {
  stream: string;
  consumer: string;
  sequence: number;
  /** From 1. */
  attempt: number;
}

type DeliveryInfo = Omit<StoredAt, "sequence" | "attempt"> & {
  streamSequence: number;
  deliveryCount: number;
};

/** Which stored message this is, and which attempt at it. None if it is not from a stream. */
export function storedAt(msg: MutableMsg): StoredAt | undefined {
  const info = deliveryOf(msg) as DeliveryInfo | undefined;
  if (!info) return undefined;
  const { stream, consumer, streamSequence: sequence, deliveryCount } = info;
  return { stream, consumer, sequence, attempt: runOf(msg)?.attempt ?? deliveryCount };
}

/** Such as ` (ORDERS sequence 17, attempt 2)`, or `""` if the message is not from a stream. */
export function describeStoredAt(msg: MutableMsg | undefined): string {
  const at = msg && storedAt(msg);
  return at ? ` (${at.stream} sequence ${at.sequence}, attempt ${at.attempt})` : "";
}
