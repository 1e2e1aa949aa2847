/** Whether a stream can take a message without pushing out one that is still to be read. */

import type * as js from "@nats-io/jetstream";
import { isSubject } from "../../../internal/subjects.ts";
import { show } from "../../../internal/text/show.ts";
import { ifFound } from "../../manager.ts";
import { reads } from "../../subject_mapping/stream_routes.ts";
import { patternFor } from "../../subject_mapping/subject_transform.ts";
import { isDeadLetterOrPart } from "../dead_letter.ts";
import { freeOnSubject, limitOf, storedSize } from "../stream_limits.ts";
import { hasCaughtUp } from "./arrival.ts";
import type { Hop } from "./route.ts";

/** Room for this many messages is left to others, who may publish between a check and a send. */
const RESERVE = 1024;
/** The least that a stored message counts against `max_bytes`. */
const MIN_STORED_BYTES = 16;

/** A stream has no room now. It may have once its messages have been read. */
export class NoRoom extends Error {}

/** What a check of a stream has found, beside room for the message itself. */
export interface Room {
  /** How much more may be sent without another check. */
  spare: { messages: number; bytes: number };
  /** Whether there is so little room that nothing else may be published before the message. */
  isTight: boolean;
  lastSeq: number;
  /** If it is only the subject that has little room: the last sequence on it. */
  lastSeqOnSubject: number | undefined;
}

/** Who may still want a stream's messages. */
export interface Interest {
  /** The next stream of the route, which copies from this one. */
  next: Hop | undefined;
  /** A consumer that is known to exist. If it is the only one, none need be listed. */
  consumer: string | undefined;
  /** Whether this is the dead-letter stream too. */
  holdsDeadLetters: boolean;
}

/** Whether the stream ever makes room by removing a message. 2.9 may for bytes, whatever it is told. */
export function canPushOut(config: js.StreamConfig): boolean {
  return limitOf(config.max_bytes) < Infinity ||
    (limitOf(config.max_msgs) < Infinity && config.discard !== "new") ||
    (limitOf(config.max_msgs_per_subject) < Infinity && !config.discard_new_per_subject);
}

/** Throws `NoRoom` unless a message that counts `size` bytes pushes out nothing unread. */
export async function requireRoom(hop: Hop, size: number, interest: Interest): Promise<Room> {
  const { manager } = hop;
  const { config, state } = await manager.streams.info(hop.config.name);
  const subject = patternFor(hop.storedAs);
  const onSubject = await freeOnSubject(manager, config, subject) - 1;
  // What is free once the message is in. Below 0, that much must go.
  const free = {
    messages: limitOf(config.max_msgs) - state.messages - 1,
    bytes: limitOf(config.max_bytes) - state.bytes - size,
  };
  const isRoomy = (read: number) =>
    free.messages + read >= RESERVE && free.bytes + read * MIN_STORED_BYTES >= RESERVE * size;

  const readers = new Readers(hop, { config, state }, interest);
  const read = isRoomy(0) ? 0 : await readers.countRead();
  const first = (seq: number, subject: string) => {
    const query = { seq, next_by_subj: subject };
    return ifFound(manager.streams.getMessage(config.name, query));
  };

  const mustGo = { messages: -free.messages, bytes: -free.bytes };
  async function pushOut(msg: js.StoredMsg, setting: Setting): Promise<void> {
    const reason = await readers.whoWants(msg);
    if (reason) {
      throw full(config, setting, `its message ${msg.seq} would be pushed out, ${reason}`);
    }
    mustGo.messages--;
    mustGo.bytes -= leastSizeOf(config, msg);
  }

  if (onSubject < 0 && (config.discard_new_per_subject || !isSubject(subject))) {
    throw full(config, "max_msgs_per_subject", `${show(subject)} has no room`);
  }
  // Several go at once where the limit was lowered, and an older server has yet to apply it.
  const replaced = new Set<number>();
  for (let seq = state.first_seq; replaced.size < -onSubject;) {
    const oldest = await first(seq, subject);
    if (!oldest) break;
    await pushOut(oldest, "max_msgs_per_subject");
    replaced.add(oldest.seq);
    seq = oldest.seq + 1;
  }
  // The oldest go first. Those that are surely read need not be looked at one by one.
  const isCovered = mustGo.messages < read && mustGo.bytes < read * MIN_STORED_BYTES - size;
  for (let seq = state.first_seq; !isCovered && (mustGo.messages > 0 || mustGo.bytes > 0);) {
    const setting = mustGo.messages > 0 ? "max_msgs" : "max_bytes";
    const oldest = config.discard === "new" ? undefined : await first(seq, ">");
    if (!oldest) throw full(config, setting, "it takes no more");
    if (!replaced.has(oldest.seq)) await pushOut(oldest, setting);
    seq = oldest.seq + 1;
  }

  const isStreamTight = !isRoomy(read) && read < RESERVE;
  const isTight = isStreamTight || onSubject < RESERVE;
  if (isTight && hop.source && !await hasCaughtUp(hop)) {
    throw new NoRoom(`stream ${show(config.name)} is nearly full, and is behind its source`);
  }
  return {
    spare: {
      messages: Math.min(
        free.messages + read,
        // The next message may have any subject, and none holds more than the whole stream.
        limitOf(config.max_msgs_per_subject) - state.messages - 1,
      ) - RESERVE,
      bytes: free.bytes + read * MIN_STORED_BYTES - RESERVE * size,
    },
    isTight,
    lastSeq: state.last_seq,
    lastSeqOnSubject: isTight && !isStreamTight && isSubject(subject)
      ? await lastOn(hop, subject, state.last_seq)
      : undefined,
  };
}

type Setting = "max_msgs" | "max_bytes" | "max_msgs_per_subject";

function full(config: js.StreamConfig, setting: Setting, outcome: string): NoRoom {
  return new NoRoom(
    `stream ${show(config.name)} is at its ${setting} of ${config[setting]}, and ${outcome}; ` +
      "redrive again when its consumers have caught up, or raise the limit",
  );
}

/** The subject's last sequence, unless that message came after the check began. */
async function lastOn(hop: Hop, subject: string, lastSeen: number): Promise<number | undefined> {
  const query = { last_by_subj: subject };
  const seq = (await ifFound(hop.manager.streams.getMessage(hop.config.name, query)))?.seq ?? 0;
  return seq <= lastSeen ? seq : undefined;
}

/** The client keeps a header's name and value, but not the space between them, if there was one. */
function leastSizeOf(config: js.StreamConfig, msg: js.StoredMsg): number {
  let headerBytes = 0;
  try {
    for (const [name, values] of msg.header) {
      for (const value of values) headerBytes += name.length + value.length + ":\r\n".length;
    }
  } catch { /* headers that the client cannot decode count for nothing */ }
  if (headerBytes > 0) headerBytes += "NATS/1.0\r\n\r\n".length;
  return storedSize(config, patternFor(msg.subject), headerBytes, msg.data.length);
}

type Snapshot = Pick<js.StreamInfo, "config" | "state">;

/** How far a stream has been read. Its consumers are asked for only when that matters. */
class Readers {
  readonly #hop: Hop;
  readonly #stream: Snapshot;
  readonly #interest: Interest;
  #listed: Promise<js.ConsumerInfo[]> | undefined;

  constructor(hop: Hop, stream: Snapshot, interest: Interest) {
    this.#hop = hop;
    this.#stream = stream;
    this.#interest = interest;
  }

  /** How many of the oldest messages nobody wants any more, at the least. */
  async countRead(): Promise<number> {
    const { config, state } = this.#stream;
    const { next, holdsDeadLetters } = this.#interest;
    if (config.retention !== "limits" || config.discard === "new") return 0;
    if (next || holdsDeadLetters || state.messages < RESERVE) return 0;
    // If they cannot be listed, that is reported once a message has to go.
    const consumers = await this.#consumers().catch(() => undefined);
    if (!consumers) return 0;
    const floor = consumers.reduce(
      (least, { num_pending, num_ack_pending, ack_floor, delivered }) => {
        if (num_pending + num_ack_pending > 0) return Math.min(least, ack_floor.stream_seq);
        // A consumer counts only what its own replica has, and that may lag.
        return config.num_replicas > 1 ? Math.min(least, delivered.stream_seq) : least;
      },
      // `num_pending` may not yet count the very latest messages.
      state.last_seq - RESERVE,
    );
    return Math.max(0, floor - state.first_seq + 1 - (state.num_deleted ?? 0));
  }

  /** Why the message must stay, or `undefined` if it need not. */
  async whoWants(msg: js.StoredMsg): Promise<string | undefined> {
    if (isDeadLetterOrPart(msg)) return "which is a dead letter";
    // Such a stream removes a message by itself once it is read.
    if (this.#stream.config.retention !== "limits") return "which is unread";
    const waiting = (await this.#consumers()).find(({ config, ...progress }) => {
      const { ack_floor, delivered, num_ack_pending } = progress;
      const finishedUpTo = num_ack_pending > 0 ? ack_floor.stream_seq : delivered.stream_seq;
      return msg.seq > finishedUpTo && reads(config, msg.subject);
    });
    if (waiting) return `which consumer ${show(waiting.name)} has not finished`;
    const { next } = this.#interest;
    if (next && !await hasCaughtUp(next)) {
      return `which stream ${show(next.config.name)} may not have copied`;
    }
  }

  #consumers(): Promise<js.ConsumerInfo[]> {
    return this.#listed ??= this.#list();
  }

  async #list(): Promise<js.ConsumerInfo[]> {
    const { consumers } = this.#hop.manager;
    const { config: { name }, state: { consumer_count: count } } = this.#stream;
    const known = this.#interest.consumer;
    if (count === 0) return [];
    if (count === 1 && known) return [await consumers.info(name, known)];
    const all = [];
    for await (const consumer of consumers.list(name)) all.push(consumer);
    // A cluster leaves out those that do not answer in time.
    if (all.length >= count) return all;
    throw new NoRoom(`not all consumers of ${show(name)} said how far they have read`);
  }
}
