import { MsgHdrsImpl } from "@nats-io/nats-core";
import { isPayload, toBytes } from "../internal/text/bytes.ts";
import type { Msg, MsgHdrs, Payload, PublishOptions, ReviverFn } from "../core/client_types.ts";
import { headersFrom } from "../internal/headers.ts";
import { copyHeaders, MutableMsg } from "../core/mutable_msg.ts";
import { requireOptions, requireThat } from "../internal/options.ts";
import { requireSubject } from "../internal/subjects.ts";

/** Options for {@linkcode testMsg}. */
export interface TestMsgOptions {
  /**
   * The subject.
   * @default "test"
   */
  subject?: string;
  /** The payload, as text or bytes. By default it is empty. */
  data?: Payload;
  /** The headers. A list is a header that is repeated. */
  headers?: MsgHdrs | Record<string, string | readonly string[]>;
  /**
   * Where replies go; `""` for a message that wants none.
   * @default "_INBOX.test"
   */
  reply?: string;
}

/** A message that records what is sent back. */
export interface TestMsg extends Msg {
  /** All the replies, in order, as a requester would receive them. */
  readonly replies: readonly Msg[];
}

/**
 * Makes a message that behaves as one from a server, and records its replies.
 *
 * @example
 * ```ts
 * import { Pipeline } from "@msgpipe/msgpipe";
 * import { json, map } from "@msgpipe/msgpipe/steps";
 * import { testMsg } from "@msgpipe/msgpipe/testing";
 *
 * const msg = testMsg({ subject: "double", data: "21" });
 * const result = await new Pipeline(json<number>(), map((n) => n * 2)).transform(msg);
 * result.respond(result.data);
 * console.log(msg.replies[0].string()); // 42
 * ```
 */
export function testMsg(options: TestMsgOptions = {}): TestMsg {
  requireOptions("testMsg", options, ["subject", "data", "headers", "reply"]);
  const { reply = "_INBOX.test" } = options;
  if (reply !== "") requireSubject("testMsg: reply", reply);
  return arrived("testMsg", { ...options, reply });
}

/** The message as the other end would see it: its bytes copied, its headers written and read. */
export function arrived(owner: string, options: TestMsgOptions): TestMsg {
  const { subject = "test", data = "", reply = "" } = options;
  requireSubject(`${owner}: subject`, subject);
  requireThat(
    isPayload(data),
    `${owner}: data`,
    "text or bytes; for JSON, use JSON.stringify",
    data,
  );

  const replies: Msg[] = [];
  const publisher = {
    publish(subject: string, data?: Payload, opts?: PublishOptions): void {
      const { headers, reply } = opts ?? {};
      replies.push(arrived("respond", { subject, data, headers, reply }));
    },
  };
  const msg = {
    subject,
    reply,
    sid: 1,
    data: new Uint8Array(toBytes(data)),
    headers: headersOf(owner, options.headers),
    publisher,
    replies,
    respond(data?: Payload, opts?: PublishOptions): boolean {
      if (reply) publisher.publish(reply, data, opts);
      return !!reply;
    },
    /** Part of `Msg` from nats-core 3.5 on. */
    respondRequest: () => Promise.reject(new Error("a test message has nobody to answer it")),
    string: (): string => new MutableMsg(msg).string(),
    json: <T>(reviver?: ReviverFn): T => new MutableMsg(msg).json(reviver),
  };
  return msg;
}

function headersOf(owner: string, given: TestMsgOptions["headers"]): MsgHdrs | undefined {
  if (given === undefined) return undefined;
  const isObject = typeof given === "object" && given !== null && !Array.isArray(given);
  requireThat(isObject, `${owner}: headers`, "an object", given);
  const headers = typeof given.append === "function"
    ? copyHeaders(given as MsgHdrs)
    : headersFrom(owner, given as Record<string, string | string[]>);
  const bytes = headers.encode();
  return bytes.length > 0 ? MsgHdrsImpl.decode(bytes) : undefined;
}
