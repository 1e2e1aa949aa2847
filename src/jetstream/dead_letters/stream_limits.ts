/** What a stream's settings do to the messages that are put into it. */

import type * as js from "@nats-io/jetstream";
import { toBytes } from "../../internal/text/bytes.ts";

/** An amount of messages. */
export interface Amount {
  messages: number;
  bytes: number;
}

/** A limit as a number to compare with. The server writes "none" as -1 or 0, or leaves it out. */
export function limitOf(setting: number | undefined): number {
  return setting !== undefined && setting > 0 ? setting : Infinity;
}

/** What a message counts against `max_bytes`: its subject, headers and payload, and their record. */
export function storedSize(
  { storage }: js.StreamConfig,
  subject: string,
  headerBytes: number,
  payloadBytes: number,
): number {
  const record = storage === "memory" ? 16 : headerBytes > 0 ? 34 : 30;
  return record + toBytes(subject).length + headerBytes + payloadBytes;
}

/** How many more messages the subject can hold. For a pattern, that is for its fullest subject. */
export async function freeOnSubject(
  manager: js.JetStreamManager,
  config: js.StreamConfig,
  subject: string,
): Promise<number> {
  const limit = limitOf(config.max_msgs_per_subject);
  if (limit === Infinity) return Infinity;
  const { state } = await manager.streams.info(config.name, { subjects_filter: subject });
  return limit - Object.values(state.subjects ?? {}).reduce((a, b) => Math.max(a, b), 0);
}
