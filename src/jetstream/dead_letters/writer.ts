import type * as js from "@nats-io/jetstream";
import type { Scope } from "../../core/scope.ts";
import { unlessAborted } from "../../internal/async/abort.ts";
import type { Connection } from "../../internal/connection.ts";
import { show } from "../../internal/text/show.ts";
import { ifFound, type JetStreamOptions } from "../manager.ts";
import type { PubAck } from "../persist/pub_ack.ts";
import { publisherOf } from "../persist/publisher.ts";
import { listensTo } from "../subject_mapping/stream_routes.ts";
import { applyTransform } from "../subject_mapping/subject_transform.ts";
import {
  deadLetterId,
  type Original,
  type Outgoing,
  packDeadLetter,
  type PackedDeadLetter,
} from "./dead_letter.ts";
import { type DeadLetterStream, findStream, problemWithStream } from "./stream_check.ts";
import { type Amount, freeOnSubject, limitOf, storedSize } from "./stream_limits.ts";

/** How long the stream's limits are trusted before they are asked for again. */
const FRESH_MS = 1000;
/** How often one dead letter may have been written and removed within a duplicate window. */
const MAX_REWRITES = 100;

/** The dead-letter stream, as it was last seen. */
interface Destination {
  config: js.StreamConfig;
  /** The dead letters' subject, after the stream's transform. */
  storedAs: string;
  /** The room that it had then, less what this writer has sent to it since. */
  free: Amount;
  problem: string | undefined;
}

/** What a writer needs of its worker. */
interface Host {
  readonly nc: Connection;
  readonly manager: js.JetStreamManager;
  readonly settings: { jetstream?: JetStreamOptions | undefined };
  report(error: Error): void;
}

/** Stores the dead letters of one runner. */
export class DeadLetterWriter {
  readonly #worker: Host;
  readonly #subject: string;
  /** Dead letters on their way, which the stream's own figures may not include yet. */
  readonly #unacked: Amount = { messages: 0, bytes: 0 };
  #lookUp: Promise<Destination> | undefined;
  #freshUntil = 0;
  #lastSeen: js.StreamConfig;
  #hasReportedFull = false;

  constructor(worker: Host, { subject, config }: DeadLetterStream) {
    this.#worker = worker;
    this.#subject = subject;
    this.#lastSeen = config;
  }

  /** Resolves once the stream holds the whole dead letter. If this rejects, the message must stay. */
  async write(original: Original, error: unknown, scope: Scope): Promise<void> {
    const destination = await unlessAborted(scope, this.#destination());
    const { config, problem } = destination;
    if (problem) throw new Error(`stream ${show(config.name)} ${problem}`);
    const limit = Math.min(
      limitOf(this.#worker.nc.info?.max_payload),
      limitOf(config.max_msg_size),
    );

    const firstId = deadLetterId(original.info);
    let id = firstId;
    for (let rewrites = 0; rewrites <= MAX_REWRITES; rewrites++) {
      const deadLetter = packDeadLetter(original, error, id, limit);
      const amount = amountOf(deadLetter, destination);
      requireFit(amount, destination);
      add(destination.free, amount, -1);
      add(this.#unacked, amount, 1);
      const missing = await this.#store(deadLetter, scope).catch((cause) => {
        add(destination.free, amount, 1);
        throw cause;
      }).finally(() => add(this.#unacked, amount, -1));
      if (missing === undefined) return this.#reportIfFull(destination);
      // Any worker comes to the same new id, so a redelivery adds no duplicate.
      id = `${firstId}.after-${missing}`;
    }
    throw new Error(`its letter was removed ${MAX_REWRITES} times within the duplicate window`);
  }

  /**
   * A stream remembers an id for its duplicate window, even after the message has been removed. If
   * that is so for the dead letter or a part, this stops and gives the sequence that it had.
   */
  async #store({ parts, head }: PackedDeadLetter, scope: Scope): Promise<number | undefined> {
    const { nc, settings: { jetstream } } = this.#worker;
    const sequences: number[] = [];
    for (let at = 0; at <= parts.length; at++) {
      const { data, headers } = parts[at] ?? head(sequences);
      const pubAck = await publisherOf(nc).send(this.#subject, data, headers, scope, jetstream);
      if (pubAck.duplicate && !await this.#isThere(pubAck)) return pubAck.seq;
      sequences.push(pubAck.seq);
    }
  }

  /** False when in doubt: a duplicate can be discarded, but a loss cannot be undone. */
  #isThere({ stream, seq }: PubAck): Promise<boolean> {
    return this.#worker.manager.streams.getMessage(stream, { seq }).then(Boolean, () => false);
  }

  #destination(): Promise<Destination> {
    if (!this.#lookUp || performance.now() > this.#freshUntil) {
      this.#freshUntil = Infinity;
      this.#lookUp = this.#find()
        // A stream takes messages even while no question about it is answered, as in an election.
        .catch(() => this.#asLastSeen())
        .finally(() => this.#freshUntil = performance.now() + FRESH_MS);
    }
    return this.#lookUp;
  }

  async #find(): Promise<Destination> {
    const unacked = { ...this.#unacked };
    const { manager } = this.#worker;
    let info = await ifFound(manager.streams.info(this.#lastSeen.name));
    if (!info || !listensTo(info.config, this.#subject)) {
      info = await findStream(manager, this.#subject);
    }
    if (!info) return this.#asLastSeen();
    const { config, state } = info;
    this.#lastSeen = config;
    const storedAs = applyTransform(config.subject_transform, this.#subject);
    const free = {
      messages: Math.min(
        limitOf(config.max_msgs) - state.messages,
        await freeOnSubject(manager, config, storedAs),
      ),
      bytes: limitOf(config.max_bytes) - state.bytes,
    };
    add(free, unacked, -1);
    return { config, storedAs, free, problem: await problemWithStream(manager, config, storedAs) };
  }

  #asLastSeen(): Destination {
    const config = this.#lastSeen;
    const storedAs = applyTransform(config.subject_transform, this.#subject);
    return { config, storedAs, free: { messages: Infinity, bytes: Infinity }, problem: undefined };
  }

  #reportIfFull({ config, free }: Destination): void {
    if (this.#hasReportedFull || (free.messages >= 0 && free.bytes >= 0)) return;
    this.#hasReportedFull = true;
    this.#worker.report(
      new Error(
        `stream ${show(config.name)} is full, so new dead letters push out the oldest; raise its ` +
          'limits, or set its discard to "new" to leave failed messages in their own stream',
      ),
    );
  }
}

function add(total: Amount, { messages, bytes }: Amount, sign: 1 | -1): void {
  total.messages += sign * messages;
  total.bytes += sign * bytes;
}

function amountOf({ parts, head }: PackedDeadLetter, { config, storedAs }: Destination): Amount {
  const sizeOf = ({ data, headers }: Outgoing) =>
    storedSize(config, storedAs, headers.encode().length, data.length);
  // The parts have no sequences yet, so the longest stands in for each.
  const all = [...parts, head(parts.map(() => Number.MAX_SAFE_INTEGER))];
  return { messages: all.length, bytes: all.reduce((sum, one) => sum + sizeOf(one), 0) };
}

/** A stream acks a message that is too large for it, and then discards it with all older ones. */
function requireFit({ messages, bytes }: Amount, { config, free }: Destination): void {
  const stream = `stream ${show(config.name)}`;
  const needs = { max_bytes: bytes, max_msgs: messages, max_msgs_per_subject: messages };
  for (const [setting, needed] of Object.entries(needs)) {
    const limit = limitOf(config[setting as keyof typeof needs]);
    if (needed <= limit) continue;
    throw new Error(
      `${stream} has ${setting} ${limit}, and the letter needs ${needed}; raise that`,
    );
  }
  // The server is not left to refuse it. It would keep the first parts of a dead letter whose last
  // it refuses, and 2.9 takes a message that is a little too large, and discards the oldest for it.
  if (config.discard === "new" && (messages > free.messages || bytes > free.bytes)) {
    throw new Error(`${stream} is full; discard or redrive letters, or raise its limits`);
  }
}
