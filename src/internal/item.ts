import type { Incoming } from "../core/client_types.ts";
import type { Rejected } from "../core/errors.ts";
import type { MutableMsg } from "../core/mutable_msg.ts";
import { BODY, type Body } from "../core/state.ts";
import { isBytes, isPayload, TEXT_CODEC, toBytes } from "./text/bytes.ts";
import type { ParsedBody } from "./text/digits_codec.ts";
import { show } from "./text/show.ts";

/** A message from anywhere: what `run` takes and a splitter yields. It needs `data` or `value`. */
export interface Item<T = unknown> {
  /** The payload, as bytes or text. */
  data?: Uint8Array | string;
  /** The decoded payload. Without `data`, the payload is its JSON, or itself if it is bytes. */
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

const CODEC: unique symbol = Symbol("codec");

type ItemWithCodec = Item & { [CODEC]?: Body["codec"] };

/** The item with a codec of its own. `undefined` means JSON, whatever its whole message has. */
export function withCodec(item: Item, codec: Body["codec"]): Item {
  const copy: ItemWithCodec = { ...item, [CODEC]: codec };
  return copy;
}

/** Text that becomes bytes only when they are read: encoding a line costs as much as parsing it. */
class TextBody implements ParsedBody {
  readonly value: unknown;
  codec: Body["codec"];
  isSearched = false;
  #data: Uint8Array | string;

  constructor(text: string, value: unknown, codec: Body["codec"]) {
    this.value = value;
    this.codec = value === text ? TEXT_CODEC : codec;
    this.#data = text;
  }

  get data(): Uint8Array {
    return this.#data = toBytes(this.#data);
  }

  parsedFrom(): Uint8Array {
    return this.data;
  }
}

function bodyOf(item: ItemWithCodec, whole: ParsedBody | undefined): ParsedBody {
  const { data, value } = item;
  if (typeof data === "string") return new TextBody(data, value, item[CODEC]);
  if (isBytes(data)) return { data, value, codec: undefined, parsedFrom: () => data };
  const isSearched = whole?.isSearched;
  if (CODEC in item) return { data: undefined, value, codec: item[CODEC], isSearched };
  // A part that is only a value is encoded as its whole message would be.
  const codec = whole?.codec ?? (isBytes(value) ? TEXT_CODEC : undefined);
  return { data: undefined, value, codec, isSearched };
}

/** Gives the message the item's payload and line. Throws if the item is a bad one. */
export function loadItem(msg: MutableMsg, item: Omit<Item, "headers">): void {
  const { data, value, line, error } = Object(item) as Item;
  msg[BODY] = bodyOf(Object(item), msg[BODY]);
  if (line !== undefined) msg.context.line = line;
  if (error) throw error;
  if (data === undefined ? value === undefined : !isPayload(data)) {
    throw new TypeError(`an item needs "data" (bytes or text) or "value", but is ${show(item)}`);
  }
}
