import type { MsgHdrs } from "../core/client_types.ts";
import { requireCount, requireOptions, requireThat } from "../internal/options.ts";
import { arrived, type TestMsgOptions } from "./test_msg.ts";

/** Options for {@linkcode testStoredMsg}. */
export interface TestStoredMsgOptions extends Omit<TestMsgOptions, "reply"> {
  /**
   * The stream's name.
   * @default "TEST"
   */
  stream?: string;
  /**
   * The consumer's name.
   * @default "test"
   */
  consumer?: string;
  /**
   * Its sequence number in the stream.
   * @default 1
   */
  seq?: number;
  /**
   * Which delivery this is; above 1 it is a redelivery.
   * @default 1
   */
  deliveryCount?: number;
}

/** A `JsMsg` that records how it was acknowledged. */
export interface TestStoredMsg {
  /** What a server would have been told, in order. Nothing follows an ack, a nak or a term. */
  readonly acks: readonly {
    kind: "ack" | "nak" | "term" | "working";
    delayMs?: number;
    reason?: string;
  }[];
  /** The subject. */
  subject: string;
  /** The id of its subscription. */
  sid: number;
  /** The payload. */
  data: Uint8Array;
  /** The headers, if it has any. */
  headers: MsgHdrs | undefined;
  /** Its sequence number in the stream. */
  seq: number;
  /** Whether it was delivered before. */
  redelivered: boolean;
  /** When it was stored, which is when it was made. */
  time: Date;
  /** The same, as ISO text. */
  timestamp: string;
  /** The same, in nanoseconds. */
  timestampNanos: bigint;
  /** The client's `DeliveryInfo`. */
  info: {
    domain: string;
    account_hash: string;
    stream: string;
    consumer: string;
    deliveryCount: number;
    redelivered: boolean;
    streamSequence: number;
    deliverySequence: number;
    timestampNanos: number;
    pending: number;
  };
  /** The payload as text. */
  string(): string;
  /** The payload, parsed as JSON. */
  json<T>(): T;
  /** Records an ack. */
  ack(): void;
  /** Records an ack, and resolves to whether the message was still unsettled. */
  ackAck(): Promise<boolean>;
  /** Records a nak, with its delay. */
  nak(delayMs?: number): void;
  /** Records a term, with its reason. */
  term(reason?: string): void;
  /** Records that work goes on. */
  working(): void;
  /** Throws: there is no consumer to pull from. */
  next(): never;
}

/**
 * Makes a message that behaves as one from a JetStream consumer, and records its acks.
 *
 * @example
 * ```ts
 * import { Pipeline } from "@msgpipe/msgpipe";
 * import { json } from "@msgpipe/msgpipe/steps";
 * import { testStoredMsg } from "@msgpipe/msgpipe/testing";
 *
 * const msg = testStoredMsg({ data: "{oops" });
 * await new Pipeline(json()).transform(msg).then(() => msg.ack(), () => msg.term());
 * console.log(msg.acks); // [{ kind: "term" }]
 * ```
 */
export function testStoredMsg(options: TestStoredMsgOptions = {}): TestStoredMsg {
  const known = ["subject", "data", "headers", "stream", "consumer", "seq", "deliveryCount"];
  requireOptions("testStoredMsg", options, known);
  const { stream = "TEST", consumer = "test", seq = 1, deliveryCount = 1 } = options;
  for (const [what, name] of Object.entries({ stream, consumer })) {
    const ok = typeof name === "string" && /^[^\s.*>]+$/.test(name);
    requireThat(ok, `testStoredMsg: ${what}`, "a name with no space, dot or wildcard", name);
  }
  requireCount("testStoredMsg: seq", seq);
  requireCount("testStoredMsg: deliveryCount", deliveryCount);

  const { subject, sid, data, headers, string, json } = arrived("testStoredMsg", options);
  const time = new Date();
  const redelivered = deliveryCount > 1;
  const acks: TestStoredMsg["acks"][number][] = [];
  function record(entry: typeof acks[number]): boolean {
    const unsettled = (acks.at(-1)?.kind ?? "working") === "working";
    if (unsettled) acks.push(entry);
    return unsettled;
  }
  return {
    acks,
    subject,
    sid,
    data,
    headers,
    seq,
    redelivered,
    time,
    timestamp: time.toISOString(),
    timestampNanos: BigInt(time.getTime()) * 1_000_000n,
    info: {
      domain: "",
      account_hash: "",
      stream,
      consumer,
      deliveryCount,
      redelivered,
      streamSequence: seq,
      deliverySequence: seq + deliveryCount - 1,
      timestampNanos: time.getTime() * 1e6,
      pending: 0,
    },
    string,
    json,
    ack: () => void record({ kind: "ack" }),
    ackAck: () => Promise.resolve(record({ kind: "ack" })),
    nak: (delayMs) => void record(delayMs ? { kind: "nak", delayMs } : { kind: "nak" }),
    term: (reason) => void record(reason ? { kind: "term", reason } : { kind: "term" }),
    working: () => void record({ kind: "working" }),
    next() {
      throw new Error("a test message has no consumer to pull from");
    },
  };
}
