import type * as js from "@nats-io/jetstream";
import type { Msg, MsgHdrs, Payload } from "../core/client_types.ts";
import type { Scope } from "../core/scope.ts";
import { type Connection, publishUnlessClosing } from "../internal/connection.ts";
import { isHeaderName } from "../internal/headers.ts";
import { toBytes } from "../internal/text/bytes.ts";

const ACK = /* @__PURE__ */ toBytes("+ACK");
/** Smaller messages mostly share the buffer of one read, and are left in it. */
const LARGE_BYTES = 65_536;

/** The client's message keeps its headers and payload, undecoded, in this field. */
type WithBytes = { _rdata?: Uint8Array };

/**
 * The client gathers a large message in a buffer of up to twice its size. This moves it to one that
 * fits, so that the memory held stays near `maxPendingBytes`.
 */
function fitBuffer(raw: Msg): Msg {
  const whole = (raw as WithBytes)._rdata;
  if (whole && whole.length > LARGE_BYTES && whole.buffer.byteLength > whole.length * 1.125) {
    (raw as WithBytes)._rdata = new Uint8Array(whole);
  }
  return raw;
}

/**
 * A `JsMsg`. The client makes its own only inside `consume` and `fetch`, whose buffered messages
 * can neither get in-progress acks nor be drained, so this one speaks the ack protocol itself.
 */
export class StoredMsg implements js.JsMsg {
  readonly info: js.DeliveryInfo;
  /** Its size as the server counts it, with its subjects and headers. */
  readonly bytes: number;
  /** The scope of the job that `consume` runs it in. Output ids ask for it. */
  runnerScope: Scope | undefined;
  readonly #nc: Connection;
  readonly #raw: Msg;
  #settled = false;
  #newerAckSubject: string | undefined;

  constructor(nc: Connection, raw: Msg) {
    this.#nc = nc;
    this.#raw = fitBuffer(raw);
    this.info = readAckSubject(raw.reply!);
    this.bytes = (raw as { size?(): number }).size?.() ?? raw.data.length;
  }

  get subject(): string {
    return this.#raw.subject;
  }
  get sid(): number {
    return this.#raw.sid;
  }
  get data(): Uint8Array {
    return this.#raw.data;
  }
  get headers(): MsgHdrs | undefined {
    return this.#raw.headers;
  }
  get seq(): number {
    return this.info.streamSequence;
  }
  get redelivered(): boolean {
    return this.info.redelivered;
  }
  get time(): Date {
    return new Date(this.info.timestampNanos / 1e6);
  }
  get timestamp(): string {
    return this.time.toISOString();
  }
  get timestampNanos(): bigint {
    const tokens = this.ackSubject.split(".");
    return BigInt(tokens[tokens.length === 9 ? 7 : 9]);
  }

  /** Whether an ack, a nak or a term has been sent. A step may have sent one. */
  get settled(): boolean {
    return this.#settled;
  }

  /**
   * The headers, when the client refuses to decode them. A name that it refuses is percent-encoded.
   */
  salvageHeaders(): [string, string[]][] {
    const { _rdata: whole } = this.#raw as WithBytes;
    const block = new TextDecoder().decode(whole?.subarray(0, whole.length - this.data.length));
    const entries = new Map<string, string[]>();
    for (const [, given, value] of block.matchAll(/\r\n([^:\r\n]+):([^\r\n]*)/g)) {
      const name = isHeaderName(given) ? given : encodeURIComponent(given);
      entries.set(name, [...entries.get(name) ?? [], value.trim()]);
    }
    return [...entries];
  }

  /** Where an ack goes. */
  get ackSubject(): string {
    return this.#newerAckSubject ?? this.#raw.reply!;
  }

  /**
   * The message has been delivered again. A consumer that was reset ignores a nak of the older
   * delivery.
   */
  set ackSubject(newer: string) {
    this.#newerAckSubject = newer;
  }

  /** The same message for another run in this process, which steps see as a redelivery. */
  again(): StoredMsg {
    const next = new StoredMsg(this.#nc, this.#raw);
    next.info.deliveryCount = this.info.deliveryCount + 1;
    next.info.redelivered = true;
    next.#newerAckSubject = this.#newerAckSubject;
    return next;
  }

  /** One that can only get in-progress acks and a nak, so that the payload can be freed. */
  withoutPayload(): StoredMsg {
    const emptied = new StoredMsg(
      this.#nc,
      { reply: this.#raw.reply, data: new Uint8Array() } as Msg,
    );
    emptied.ackSubject = this.ackSubject;
    return emptied;
  }

  json<T>(): T {
    return this.#raw.json();
  }
  string(): string {
    return this.#raw.string();
  }

  ack(): void {
    this.#send(ACK, true);
  }

  async ackAck(options?: { timeout?: number }): Promise<boolean> {
    if (this.#settled) return false;
    this.#settled = true;
    await this.#nc.request(this.ackSubject, ACK, { timeout: options?.timeout ?? 5000 });
    return true;
  }

  nak(delayMs?: number): void {
    this.#send(nakAfter(delayMs), true);
  }

  /** Sends no reason: nats-server 2.9 ignores a term that has one. */
  term(): void {
    this.#send("+TERM", true);
  }

  working(): void {
    this.#send("+WPI", false);
  }

  /** As `working`, but it is due again after `ms`, and not after the consumer's `ack_wait`. */
  postpone(ms: number): void {
    this.#send(nakAfter(ms), false);
  }

  next(): never {
    throw new Error("next() would pull behind the runner's back; consume does the pulling");
  }

  #send(payload: Payload, final: boolean): void {
    if (this.#settled) return;
    this.#settled = final;
    if (this.#newerAckSubject) publishUnlessClosing(this.#nc, this.#newerAckSubject, payload);
    else this.#raw.respond(payload);
  }
}

function nakAfter(ms = 0): string {
  return ms >= 1 ? `-NAK {"delay":${Math.round(ms) * 1e6}}` : "-NAK";
}

/**
 * The start of the last subject, and an info that has only its names. The next subject mostly
 * starts the same, and needs no split.
 */
let last: { start: string; blank: js.DeliveryInfo } | undefined;

function startOf(subject: string): { start: string; blank: js.DeliveryInfo } {
  const tokens = subject.split(".");
  const at = tokens.length === 9 ? 2 : 4;
  const blank = {
    domain: at === 2 || tokens[2] === "_" ? "" : tokens[2],
    account_hash: at === 2 ? "" : tokens[3],
    stream: tokens[at],
    consumer: tokens[at + 1],
    deliveryCount: 0,
    redelivered: false,
    streamSequence: 0,
    deliverySequence: 0,
    timestampNanos: NaN,
    pending: 0,
  };
  return { start: `${tokens.slice(0, at + 2).join(".")}.`, blank };
}

/** The whole number that the digits from `from` up to `to` stand for. */
function numberIn(text: string, from: number, to: number): number {
  let value = 0;
  while (from < to) value = value * 10 + text.charCodeAt(from++) - 0x30;
  return value;
}

/**
 * A time in nanoseconds has more digits than a number holds, and must be rounded as the client's
 * `Number` rounds it. Until the year 2116 the product below is exact, so only the sum is rounded.
 */
function nanosIn(text: string, from: number, to: number): number {
  const nanosAt = Math.max(from, to - 9);
  const seconds = numberIn(text, from, nanosAt);
  if (seconds > 4.6e9) return Number(text.slice(from, to));
  return seconds * 1e9 + numberIn(text, nanosAt, to);
}

/** Where the token that begins at `from` ends. */
function tokenEnd(subject: string, from: number): number {
  while (from < subject.length && subject.charCodeAt(from) !== 0x2e) from++;
  return from;
}

/**
 * Reads the reply subject of a stored message, which says where it is stored:
 * `$JS.ACK[.domain.account].stream.consumer.deliveries.sequence.delivery.time.pending[.more]`.
 */
export function readAckSubject(subject: string): js.DeliveryInfo {
  if (!last || !subject.startsWith(last.start)) last = startOf(subject);
  const { blank, start } = last;
  const countEnd = tokenEnd(subject, start.length);
  const sequenceEnd = tokenEnd(subject, countEnd + 1);
  const deliveryEnd = tokenEnd(subject, sequenceEnd + 1);
  const timeEnd = tokenEnd(subject, deliveryEnd + 1);
  // A copy, for the reason in "Objects that wait", in `docs/architecture.md`.
  const info = { ...blank };
  info.deliveryCount = numberIn(subject, start.length, countEnd);
  info.redelivered = info.deliveryCount !== 1;
  info.streamSequence = numberIn(subject, countEnd + 1, sequenceEnd);
  info.deliverySequence = numberIn(subject, sequenceEnd + 1, deliveryEnd);
  info.timestampNanos = nanosIn(subject, deliveryEnd + 1, timeEnd);
  info.pending = numberIn(subject, timeEnd + 1, tokenEnd(subject, timeEnd + 1));
  return info;
}
