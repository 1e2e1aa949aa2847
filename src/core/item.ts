import { TEXT_CODEC, toBytes } from "./bytes.ts";
import type { Rejected } from "./errors.ts";
import { BODY, type MutableMsg } from "./mutable_msg.ts";
import { show } from "./options.ts";
import type { Incoming } from "./types.ts";

/** A message from anywhere: what `run` takes and a splitter yields. It needs `data` or `value`. */
export interface Item<T = unknown> {
  /** The payload, as bytes or text. */
  data?: Uint8Array | string;
  /** The decoded payload. Without `data`, the payload is its JSON. */
  value?: T;
  /** The subject, for `route` and `publish`. */
  subject?: string;
  /** The headers. */
  headers?: Incoming["headers"];
  /** The line on which it starts in its file; it becomes `context.line`. */
  line?: number;
  /** Why it could not be read. It then counts as failed, and no step sees it. */
  error?: Error;
  /** Called when the pipeline has resolved or dropped it. */
  ack?(): unknown;
  /** Called when it has failed or was given up. */
  nak?(): unknown;
  /** Called in place of `nak` when it was `Rejected`, so that trying again cannot help. */
  reject?(error: Rejected): unknown;
}

/** Gives the message the item's payload and line. Throws if the item is a bad one. */
export function loadItem(msg: MutableMsg, item: Item): void {
  const { data, value, line, error } = Object(item) as Item;
  const hasData = typeof data === "string" || data instanceof Uint8Array;
  msg[BODY] = {
    data: hasData ? toBytes(data) : undefined,
    value,
    codec: typeof value === "string" && value === data ? TEXT_CODEC : undefined,
  };
  if (line !== undefined) msg.context.line = line;
  if (error) throw error;
  if (data === undefined ? value === undefined : !hasData) {
    throw new TypeError(`an item needs "data" (bytes or text) or "value", but is ${show(item)}`);
  }
}
