import { MsgHdrsImpl } from "@nats-io/nats-core";
import type {
  AnyClientHeaders,
  Incoming,
  Msg,
  MsgHdrs,
  Payload,
  Publisher,
  ReplyOptions,
  RequestOptions,
  ReviverFn,
} from "./client_types.ts";
import { bytesOf, jsonOf } from "./encode.ts";
import { Rejected } from "./errors.ts";
import { type Scope, signalOf } from "./scope.ts";
import { BODY, type Body, ENTRY, HEADERS, SCOPE, SET_HEADERS, STEP_PATH } from "./state.ts";

/**
 * A `Msg` of nats-core 3.5, whichever version's types are in use.
 * @internal
 */
export type Answer = Msg & Pick<MutableMsg, "respondRequest">;

/** What the clients' messages may have. Service requests and `JsMsg` wrap a core message. */
interface Origin extends Incoming, Partial<Pick<Msg, "reply" | "sid" | "respond">> {
  respondRequest?(data?: Payload, opts?: Partial<RequestOptions>): Promise<Msg>;
  publisher?: Publisher;
  msg?: Origin;
  ack?: unknown;
  /** On a message of a second copy of msgpipe. */
  value?: unknown;
}

/** A publisher that is a whole connection. */
interface Requester {
  request(subject: string, data: Payload | undefined, opts: RequestOptions): Promise<unknown>;
}

/** The fields that are seldom set. Never edited in place, so copies share them and stay small. */
interface Address {
  subject?: string;
  reply?: string;
  sid?: number;
  publisher?: Publisher | undefined;
}

/**
 * The record on a message that a step was given, or on the result of a pipeline that a step ran.
 * Copies of the message share it; see `callers.ts`.
 * @internal
 */
export interface Entry {
  /** The step that was given the message. */
  step?: unknown;
  /** Whether that step has run a pipeline on it. */
  transformed?: boolean;
  /** On a result: a snapshot of what its pipeline was given. */
  input?: MutableMsg;
}

/**
 * The messages, as they arrived, that a step has got hold of and so may have kept. They cannot
 * carry a record, and to list every message would cost more than a short pipeline does. It is made
 * on first use, so that most programs never look a message up.
 */
export let handedOut: WeakSet<Incoming> | undefined;

const encoder = new TextEncoder();
const decoder = new TextDecoder();

/** Headers with the same values, letter case and status, which can be edited on their own. */
export function copyHeaders(from: Incoming["headers"] | null): MsgHdrsImpl {
  const copy = new MsgHdrsImpl(from?.code, from?.description);
  // `append` would check every name again and search all the earlier ones.
  for (const [name, values] of from ?? []) copy.headers.set(name, [...values]);
  return copy;
}

/** The message's scope, made on first use. To add `pipeline` later would cost an allocation. */
export function scopeOf(msg: MutableMsg): Scope {
  return msg[SCOPE] ??= { source: msg.source, pipeline: undefined };
}

/**
 * A payload that a step has set, with the codec of the one before it. It is a class for the reason
 * in "Objects that wait", in `docs/architecture.md`.
 */
class PlainBody implements Body {
  declare data: Body["data"];
  declare value: unknown;
  declare codec: Body["codec"];

  constructor(earlier: Body | undefined, data: Body["data"], value?: unknown) {
    this.data = data;
    this.value = value;
    this.codec = earlier?.codec;
  }
}

/**
 * A message that can be edited. It reads from its source only what is asked for, and never
 * changes it. A copy of a `MutableMsg` is a snapshot. `T` is the type of `value`, and `C` holds the
 * entries of `context` whose types are known.
 *
 * A copy duplicates `headers` and `context` if they have been used, and nothing else. On Deno and
 * Node, `console.log` shows the subject, headers, context and a short payload, and not the
 * connection.
 *
 * @example
 * ```ts
 * import { type Msg, MutableMsg } from "@msgpipe/msgpipe";
 *
 * function archive(msg: Msg): Msg {
 *   const copy = MutableMsg.fromMsg(msg);
 *   copy.subject = `archive.${msg.subject}`;
 *   return copy;
 * }
 * ```
 */
export class MutableMsg<T = unknown, C = unknown> implements Msg {
  /** Never a `MutableMsg`, so a chain of copies stays one link long. */
  #origin: Origin | undefined;
  #address: Address | undefined;
  #context: Record<string, unknown> | undefined;
  /**
   * `undefined` while they are the source's, `null` for none.
   * @internal
   */
  [HEADERS]: MsgHdrs | null | undefined;
  /**
   * Lower-cased names of the headers that built-in steps have set. Never edited in place.
   * @internal
   */
  [SET_HEADERS]: readonly string[] | undefined;
  /**
   * `undefined` while the payload is the source's.
   * @internal
   */
  [BODY]: Body | undefined;
  /**
   * The work that it belongs to; see `scope.ts`.
   * @internal
   */
  [SCOPE]: Scope | undefined;
  /**
   * Where in its pipeline the message is. The core only passes this on; see `internal/step_path/`.
   * @internal
   */
  [STEP_PATH]: unknown;
  /**
   * Set while it is in a pipeline; see `callers.ts`.
   * @internal
   */
  [ENTRY]: Entry | undefined;

  /** Copies `source`, or makes an empty message. */
  constructor(source?: Incoming | MutableMsg<T, C>) {
    if (source instanceof MutableMsg) {
      this.#origin = source.#origin;
      this.#address = source.#address;
      this.#context = source.#context && { ...source.#context };
      this[HEADERS] = source[HEADERS] && copyHeaders(source[HEADERS]);
      this[SET_HEADERS] = source[SET_HEADERS];
      this[BODY] = source[BODY];
      this[SCOPE] = scopeOf(source);
      this[STEP_PATH] = source[STEP_PATH];
      this[ENTRY] = source[ENTRY];
    } else {
      this.#origin = source;
    }
  }

  /** The same as `new MutableMsg(source)`. */
  static fromMsg<T = unknown, C = unknown>(source: Incoming | MutableMsg<T, C>): MutableMsg<T, C> {
    return new MutableMsg(source);
  }

  /** The message as it arrived: for JetStream, the `JsMsg`. */
  get source(): Incoming | undefined {
    const source = this[SCOPE] ? this[SCOPE].source : this.#origin;
    if (source && this[ENTRY]) (handedOut ??= new WeakSet()).add(source);
    return source;
  }

  /** The subject. */
  get subject(): string {
    return this.#address?.subject ?? this.#origin?.subject ?? "";
  }
  set subject(subject: string) {
    this.#address = { ...this.#address, subject };
  }

  /** Where a reply goes, or `""`. A stored message has none: a reply would acknowledge it. */
  get reply(): string {
    return this.#address?.reply ?? (this.#origin?.ack ? "" : this.#origin?.reply) ?? "";
  }
  set reply(reply: string | undefined) {
    this.#address = { ...this.#address, reply: reply ?? "" };
  }

  /** The id of the subscription that received it. */
  get sid(): number {
    return this.#address?.sid ?? this.#origin?.sid ?? 0;
  }
  set sid(sid: number) {
    this.#address = { ...this.#address, sid };
  }

  /** What `respond` sends through: a connection, or the source's own. */
  get publisher(): Publisher | undefined {
    return this.#address?.publisher ?? (this.#origin?.msg ?? this.#origin)?.publisher;
  }
  set publisher(publisher: Publisher | undefined) {
    this.#address = { ...this.#address, publisher };
  }

  /**
   * This copy's own headers, or `undefined` if it has none.
   * They keep their repeated values, letter case and status.
   */
  get headers(): MsgHdrs | undefined {
    if (this[HEADERS] === undefined) {
      this.headers = this.#origin?.headers && copyHeaders(this.#origin.headers);
    }
    return this[HEADERS] ?? undefined;
  }
  set headers(headers: AnyClientHeaders | undefined) {
    this[HEADERS] = headers ?? null;
  }

  /**
   * The payload. The bytes are shared: replace them, never write into them.
   * @throws A `TypeError` if `value` is or holds a `Map` or the like, which JSON cannot carry.
   */
  get data(): Uint8Array {
    const body = this[BODY];
    if (!body) return this.#origin?.data ?? new Uint8Array();
    // A value is encoded when its bytes are first asked for.
    return body.data ??= body.codec?.encode(body.value) ?? bytesOf(body.value) ??
      encoder.encode(jsonOf(body.value));
  }
  set data(data: Uint8Array) {
    this[BODY] = new PlainBody(this[BODY], data);
  }

  /** The decoded payload, to be treated as read-only. Setting it makes `data` its encoding. */
  get value(): T {
    return (this[BODY] ?? this.#origin)?.value as T;
  }
  set value(value: T) {
    this[BODY] = new PlainBody(this[BODY], undefined, value);
  }

  /** State for later steps. Each copy gets a shallow copy of it, and it is never sent. */
  get context(): C & Record<string, unknown> {
    return (this.#context ??= {}) as C & Record<string, unknown>;
  }
  set context(context: Record<string, unknown>) {
    this.#context = context;
  }

  /** Aborts when a timeout or a forced stop gives up on the message. */
  get signal(): AbortSignal {
    return signalOf(scopeOf(this));
  }

  /**
   * What `console.log` shows. The rest leads to the connection, which holds its credentials.
   * @internal
   */
  [Symbol.for("nodejs.util.inspect.custom")](): object {
    return {
      subject: this.subject,
      headers: this.headers,
      context: this.context,
      data: this.value ?? this.string().slice(0, 200),
    };
  }

  /**
   * The payload as text.
   * Here and in `json()`, bytes that are not UTF-8 are replaced; the `text` and `json` steps refuse
   * them.
   */
  string(): string {
    return decoder.decode(this.data);
  }

  /** The payload, parsed as JSON. */
  json<J>(reviver?: ReviverFn): J {
    return JSON.parse(this.string(), reviver);
  }

  /**
   * Sends a reply. Returns `false`, with nothing sent, when there is no reply subject, or when a
   * runner's message has had its reply.
   * @throws If there is nothing to send it through, or the reply subject is not valid.
   */
  respond(data: Payload = "", opts?: ReplyOptions): boolean {
    const { reply, publisher } = this;
    if (!publisher && !this.#origin) throw new Error("publisher is not set");
    if (!reply) return false;
    // A message's own publisher checks nothing, and the server hangs up on a bad protocol line.
    const subjects = reply + (opts?.reply ?? "");
    if (subjects.length > 1024 || /[\t-\r ]/.test(subjects)) {
      throw new Rejected(400, "the reply subject is too long or holds whitespace");
    }
    if (!publisher) return !!this.#origin!.respond?.(data, opts);
    // A runner is its messages' publisher, and refuses a second reply.
    const accepted: unknown = publisher.publish(reply, data, { ...opts });
    return accepted !== false;
  }

  /**
   * Sends a reply that is itself a request, and resolves with the answer to it.
   * With a client older than 3.5, set `publisher` to the connection first.
   */
  async respondRequest(data?: Payload, opts?: Partial<RequestOptions>): Promise<Answer> {
    const nc = this.#address?.publisher as Partial<Requester> | undefined;
    // A connection can ask anywhere. The client's message can ask only at its own reply subject.
    const answer = nc?.request?.(this.reply, data, { timeout: 2000, ...opts }) ??
      (this.reply === this.#origin?.reply && this.#origin.respondRequest?.(data, opts));
    if (!answer) throw new Error("publisher is not set");
    return await answer as Answer;
  }

  /** Sends a service error. The description is put on one line and cut to 2,000 characters. */
  respondError(code: number, description: string, data?: Payload, opts?: ReplyOptions): boolean {
    const headers = copyHeaders(opts?.headers);
    headers.set("Nats-Service-Error", `${description}`.slice(0, 2000).replace(/[\r\n]+/g, " "));
    headers.set("Nats-Service-Error-Code", `${code}`);
    return this.respond(data, { ...opts, headers });
  }
}
