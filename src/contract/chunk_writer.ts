import type { MsgHdrs } from "../core/client_types.ts";
import { Rejected } from "../core/errors.ts";
import { type MutableMsg, scopeOf } from "../core/mutable_msg.ts";
import { isThenable } from "../core/run_steps.ts";
import { type Scope, throwIfAborted } from "../core/scope.ts";
import { abort, raceAbort, rootOf } from "../internal/async/abort.ts";
import { iterate, requireUnread } from "../internal/async/iterate.ts";
import { callHook } from "../internal/async/then.ts";
import { requireThat } from "../internal/options.ts";
import { replyHeaders } from "../internal/outgoing_headers.ts";
import { enter } from "../internal/step_path/nesting.ts";
import { bytesToSend } from "../internal/text/pooled.ts";
import { Exchange, type StreamedReply } from "../run/exchange.ts";
import { Caller, type Chunk } from "./caller.ts";

/** How long a generator that never waits may keep timers and sockets from their turn. */
const BUSY_MS = 100;

/** Chunks that are made within this time of each other, with no wait between, are sent together. */
const BURST_MS = 1;

/**
 * How many microtasks a generator that waits for nothing may take to yield, through a few `yield*`.
 */
const READY_TURNS = 12;

/** Makes `chunk`, a copy of the handler's message, the message for one value. */
type Encode = (chunk: MutableMsg, value: unknown) => MutableMsg | Promise<MutableMsg>;

type Values = Iterator<unknown> | AsyncIterator<unknown>;

/**
 * Sends what the handler's generator, which is the message's value, yields. The runner sends the
 * empty last message, since the pipeline may still fail.
 */
export async function writeChunks(
  pattern: string,
  msg: MutableMsg,
  encode: Encode,
): Promise<MutableMsg> {
  const values = iteratorOf(pattern, msg.value);
  try {
    await new ChunkWriter(exchangeOf(pattern, msg), msg, encode).write(values);
  } catch (error) {
    // Not awaited: a generator that is waiting, and ignores its signal, would keep the slot.
    callHook(() => values.return?.());
    throw error;
  }
  msg.data = new Uint8Array();
  return msg;
}

function iteratorOf(pattern: string, value: unknown): Values {
  requireUnread(`the result of ${pattern}`, Object(value));
  // A stream's own iterator cannot be ended while it waits.
  const source = Object("getReader" in Object(value) ? iterate(value as ReadableStream) : value);
  const open = typeof value === "object" &&
    (source[Symbol.asyncIterator] ?? source[Symbol.iterator]);
  requireThat(open, `the result of ${pattern}`, "a generator or another iterable", value);
  return open.call(source);
}

function exchangeOf(pattern: string, msg: MutableMsg): Exchange {
  const exchange = rootOf(scopeOf(msg));
  if (!(exchange instanceof Exchange)) {
    throw new TypeError(`${pattern} streams its reply, so it must run under serve or endpoint`);
  }
  if (exchange.streamed) {
    throw new Error(`${pattern} cannot run again: its caller has been sent chunks already`, {
      cause: exchange.streamed.failure,
    });
  }
  if (!exchange.owed) {
    throw new Rejected(400, `${pattern} streams its reply, and nobody waits for one`);
  }
  return exchange;
}

/** Takes a generator's values to its caller. */
class ChunkWriter implements StreamedReply {
  isWhole = false;
  failure: unknown;

  readonly #exchange: Exchange;
  readonly #msg: MutableMsg;
  readonly #scope: Scope;
  readonly #encode: Encode;
  readonly #caller: Caller;
  /** Chunks that are made and not yet sent, a batch at most. */
  readonly #burst: Chunk[] = [];
  #lastSentAt = 0;
  #restAt = 0;

  constructor(exchange: Exchange, msg: MutableMsg, encode: Encode) {
    this.#exchange = exchange;
    this.#msg = msg;
    this.#scope = scopeOf(msg);
    this.#encode = encode;
    // This ends the whole request, and aborts `msg.signal`.
    this.#caller = new Caller(exchange.nc, exchange.source, (reason) => abort(exchange, reason));
  }

  /** Resolves when all is sent. Rejects as soon as the work is given up. */
  async write(values: Values): Promise<void> {
    try {
      await raceAbort(this.#scope, this.#pump(values));
      this.#exchange.streamed = this;
      this.isWhole = true;
    } catch (error) {
      this.failure = error;
      throw error;
    } finally {
      this.#caller.close();
    }
  }

  numbered(headers?: MsgHdrs): MsgHdrs {
    return this.#caller.numbered(headers);
  }

  async #pump(values: Values): Promise<void> {
    try {
      while (true) {
        throwIfAborted(this.#scope);
        const { done, value } = await this.#sendBefore(values.next());
        if (done) return;
        let msg = this.#encode(enter(this.#msg), value);
        if (isThenable(msg)) msg = await this.#sendBefore(msg);
        const chunk = this.#caller.admit(bytesToSend(msg), replyHeaders(msg));
        this.#burst.push(chunk);
        if (chunk.endsBatch || performance.now() - this.#lastSentAt > BURST_MS) await this.#pause();
      }
    } finally {
      this.#send();
    }
  }

  /** The result of `work`. If that is not ready at once, what is made is sent before the wait. */
  async #sendBefore<T>(work: T | Promise<T>): Promise<T> {
    let isReady = this.#burst.length === 0;
    const ready = () => isReady = true;
    Promise.resolve(work).then(ready, ready);
    for (let turn = 0; turn < READY_TURNS && !isReady; turn++) await undefined;
    if (!isReady) this.#send();
    return await work;
  }

  /** Sends what is made, and waits until more may be made. */
  async #pause(): Promise<void> {
    this.#send();
    await this.#caller.room();
    // The first rest comes at once, so that the first chunk waits behind no others.
    if (this.#lastSentAt > this.#restAt) {
      await new Promise((resolve) => setTimeout(resolve));
      this.#restAt = performance.now() + BUSY_MS;
    }
  }

  #send(): void {
    throwIfAborted(this.#scope);
    if (!this.#exchange.owed) throw new Error("a step has replied in the middle of a stream");
    try {
      this.#caller.send(this.#burst.splice(0));
    } finally {
      if (this.#caller.sent > 0) this.#exchange.streamed = this;
    }
    this.#lastSentAt = performance.now();
  }
}
