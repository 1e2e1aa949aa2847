import type { Msg, MsgHdrs } from "../core/client_types.ts";
import { Dropped, Rejected } from "../core/errors.ts";
import { Condition } from "../internal/async/condition.ts";
import { attempt } from "../internal/async/then.ts";
import type { Connection, Subscription } from "../internal/connection.ts";
import { CHUNK_HEADER, readHeader, TIMEOUT_HEADER } from "../internal/headers.ts";
import { toHeaders } from "../internal/outgoing_headers.ts";
import { checkSubject } from "../internal/subjects.ts";
import { inboxOf } from "../internal/watch.ts";
import { replyError, type Request } from "../run/exchange.ts";
import {
  FLOW_CONTROL_HEADER,
  LINE_FEED,
  LINES_HEADER,
  PING_HEADER,
  STOP,
  WINDOW_CHUNKS,
} from "./wire.ts";

/**
 * The window is four batches. The last chunk of a batch is a ping, which the caller answers
 * once it has read that chunk.
 */
const WINDOW_BATCHES = 4;

/**
 * A batch starts small, and doubles each time that one is read within `QUICK_MS`. So a slow link is
 * never given more than it carries in a few seconds, which the server would take for a slow consumer.
 */
const BATCH_BYTES = { least: 16_384, most: 262_144 };
const QUICK_MS = 1000;

/** A caller is pinged once a second, and has vanished when it has been silent for this many. */
const MAX_SILENT_SECONDS = 8;

/** A caller with no flow control can neither slow the handler nor stop it, so it gets only so much. */
const BARE_LIMITS = { chunks: 100_000, bytes: 16_777_216, seconds: 300 };

/** What a message of several chunks keeps free of `max_payload`, for its headers. */
const HEADER_BYTES = 128;

/** A chunk that may be sent. */
export interface Chunk {
  data: Uint8Array;
  headers: MsgHdrs | undefined;
  endsBatch: boolean;
}

/** The caller of a streamed reply, as the service sees it: how far it has read, and if it is there. */
export class Caller {
  readonly #nc: Connection;
  readonly #itsInbox: string;
  readonly #ourInbox: string;
  readonly #hasFlowControl: boolean;
  /** It cannot speak before it has a chunk, which may wait behind other replies on a slow link. */
  readonly #firstAnswerSeconds: number;
  readonly #giveUp: (reason: Error) => void;
  #subscription: Subscription | undefined;
  readonly #timer: ReturnType<typeof setInterval>;
  readonly #changed = new Condition();

  readonly #admitted = { chunks: 0, bytes: 0 };
  /** What had been admitted when the last batch ended. */
  #batchStart = { chunks: 0, bytes: 0 };
  #sent = 0;
  #batchBytes = BATCH_BYTES.least;
  /** Each batch that it has yet to read: the number of its last chunk, and when that was made. */
  #unreadBatches: { last: number; at: number }[] = [];
  #hasAnswered = false;
  /** Counted in ticks of the timer, so that a pause of this process is not held against it. */
  #silentSeconds = 0;

  /** Listens to the sender of `request` until `close`. `giveUp` hears why it should get no more. */
  constructor(nc: Connection, request: Request, giveUp: (reason: Error) => void) {
    this.#nc = nc;
    this.#itsInbox = checkSubject(request.reply);
    this.#ourInbox = inboxOf(nc);
    this.#hasFlowControl = !!readHeader(request.headers, FLOW_CONTROL_HEADER);
    const waitsSeconds = Number(readHeader(request.headers, TIMEOUT_HEADER)) / 1000 || 0;
    this.#firstAnswerSeconds = Math.max(MAX_SILENT_SECONDS, Math.min(waitsSeconds, 60));
    this.#giveUp = giveUp;
    this.#timer = setInterval(() => this.#orGiveUp(() => this.#tick()), 1000);
  }

  /** Counts the next chunk against the window, or against the limits of a bare caller. */
  admit(data: Uint8Array, headers: MsgHdrs | undefined): Chunk {
    if (data.length === 0) throw new TypeError("a chunk must not be empty or undefined");
    const chunks = ++this.#admitted.chunks;
    const bytes = this.#admitted.bytes += data.length;
    if (!this.#hasFlowControl && (chunks > BARE_LIMITS.chunks || bytes > BARE_LIMITS.bytes)) {
      throw new Rejected(413, "the reply is too long for a caller with no flow control");
    }
    // The first chunk is a batch of its own, so that the caller learns where to say `STOP`.
    const endsBatch = chunks === 1 || bytes - this.#batchStart.bytes >= this.#batchBytes ||
      chunks - this.#batchStart.chunks >= WINDOW_CHUNKS / WINDOW_BATCHES;
    if (endsBatch) this.#batchStart = { chunks, bytes };
    if (endsBatch && this.#hasFlowControl) {
      this.#unreadBatches.push({ last: chunks, at: performance.now() });
    }
    return { data, headers, endsBatch };
  }

  /** How many chunks it has been sent. */
  get sent(): number {
    return this.#sent;
  }

  /** Sends the chunks, in as few messages as this caller can read. */
  send(chunks: Chunk[]): void {
    const maxBytes = this.#hasFlowControl ? (this.#nc.info?.max_payload ?? 0) - HEADER_BYTES : 0;
    for (let start = 0; start < chunks.length;) {
      const group = chunks.slice(start, start + (countLines(chunks, start, maxBytes) || 1));
      start += group.length;
      const headers = this.numbered(group[0].headers);
      if (group.length > 1) headers.set(LINES_HEADER, "true");
      // A bare caller answers no ping, but the server does if that caller has gone.
      const isPing = group.at(-1)!.endsBatch || !this.#hasFlowControl;
      this.#publish(group.length > 1 ? joinLines(group) : group[0].data, headers, isPing);
      this.#sent += group.length;
    }
  }

  /** Resolves when the window has room for more, or this is closed. */
  room(): Promise<void> {
    return this.#changed.until(() => this.#unreadBatches.length < WINDOW_BATCHES);
  }

  /** The headers, with the number of the next message. */
  numbered(headers?: MsgHdrs): MsgHdrs {
    return toHeaders([...headers ?? [], [CHUNK_HEADER, [`${this.#sent + 1}`]]]);
  }

  close(): void {
    clearInterval(this.#timer);
    this.#subscription?.unsubscribe();
    this.#unreadBatches = [];
    this.#changed.notify();
  }

  #publish(data: Uint8Array | string, headers: MsgHdrs, isPing: boolean): void {
    // No sooner, so that it goes to the server in one write with the first chunk.
    this.#subscription ??= this.#nc.subscribe(this.#ourInbox, {
      callback: (error, msg) => this.#orGiveUp(() => this.#hear(error, msg)),
    });
    if (isPing) headers.set(PING_HEADER, "true");
    try {
      this.#nc.publish(this.#itsInbox, data, {
        headers,
        reply: isPing ? this.#ourInbox : undefined,
      });
    } catch (error) {
      throw replyError(error);
    }
  }

  #orGiveUp(work: () => void): void {
    attempt(work, () => {}, (error) => this.#giveUp(error as Error));
  }

  #hear(error: Error | null, msg: Msg): void {
    if (error) throw error;
    if (msg.headers?.code === 503) {
      // Nobody is subscribed. A caller that has answered before would have said `STOP`, so it may
      // only be reconnecting.
      if (!this.#hasAnswered) throw new Dropped("the caller has gone");
    } else if (msg.string() === STOP) {
      throw new Dropped("the caller wants no more");
    } else if (this.#hasFlowControl) {
      const read = Number(msg.string());
      while (this.#unreadBatches[0]?.last <= read) {
        const isQuick = performance.now() - this.#unreadBatches.shift()!.at < QUICK_MS;
        if (isQuick) this.#batchBytes = Math.min(2 * this.#batchBytes, BATCH_BYTES.most);
      }
      this.#hasAnswered = true;
      this.#silentSeconds = 0;
      this.#changed.notify();
    }
  }

  #tick(): void {
    const seconds = ++this.#silentSeconds;
    if (!this.#hasFlowControl) {
      if (seconds < BARE_LIMITS.seconds) return;
      throw new Rejected(504, "the reply takes too long for a caller with no flow control");
    }
    if (seconds >= (this.#hasAnswered ? MAX_SILENT_SECONDS : this.#firstAnswerSeconds)) {
      throw new Rejected(504, `the caller has not been heard from in ${seconds} s`);
    }
    this.#publish("", this.numbered(), true);
  }
}

/** How many chunks from `start` on can be the lines of one message. */
function countLines(chunks: Chunk[], start: number, maxBytes: number): number {
  let end = start;
  for (let bytes = 0; end < chunks.length; end++) {
    const { data, headers } = chunks[end];
    bytes += data.length + 1;
    if (headers || bytes > maxBytes || data.includes(LINE_FEED)) break;
  }
  return end - start;
}

/** A message costs more than a small chunk does, which this avoids; see bench/streamed.ts. */
function joinLines(chunks: Chunk[]): Uint8Array {
  const length = chunks.reduce((sum, { data }) => sum + data.length + 1, -1);
  const joined = new Uint8Array(length).fill(LINE_FEED);
  let at = 0;
  for (const { data } of chunks) {
    joined.set(data, at);
    at += data.length + 1;
  }
  return joined;
}
