/** The entry of `aggregate`, a stored format that `docs/formats.md` describes. */

/** Where a message is stored, and how it reached the step. */
export interface Position {
  stream: string;
  consumer: string;
  /** The runner's key, or `""` if it has none. */
  key: string;
  seq: number;
  /** When it was stored, in Unix nanoseconds. It tells a stream that was recreated from its namesake. */
  time: number;
}

/** One key's state. With no fields, nothing has been counted. */
export interface StateEntry {
  state?: unknown;
  /** The last message that it includes. */
  last?: Position;
  /** The entry that this replaced, if that message had further states to write. */
  before?: StateEntry;
}

/**
 * - `new`: the state does not include the message.
 * - `last`: it is the last that the state includes.
 * - `earlier`: a later message of its key is included, so this one was finished.
 * - `unordered`: the state is written from elsewhere too, so there is no telling.
 */
export type Standing = "new" | "last" | "earlier" | "unordered";

/** How the message at `at` stands to a state whose last message is at `last`. */
export function standingOf(at: Position, last: Position | undefined): Standing {
  if (!last) return "new";
  if (at.stream !== last.stream || at.consumer !== last.consumer) {
    // A key moves when the partitions change. With no key, each consumer is a key of its own.
    return at.key !== "" && isSameKey(at, last) && at.time > last.time ? "new" : "unordered";
  }
  if (at.key !== last.key) return "unordered";
  if (at.seq > last.seq || at.time > last.time) return "new";
  return at.seq === last.seq ? "last" : "earlier";
}

/** A runner's key is often the subject, which holds the partition, and so changes when that does. */
function isSameKey(a: Position, b: Position): boolean {
  const formsOf = ({ key, consumer }: Position) => [key, ...withoutPartition(key, consumer)];
  return formsOf(a).some((form) => formsOf(b).includes(form));
}

/** The subject without a token that is the consumer's partition: one for each such token. */
export function withoutPartition(subject: string, consumer: string): string[] {
  const partition = /-(\d+)$/.exec(consumer)?.[1];
  const tokens = subject.split(".");
  return tokens.flatMap((token, at) =>
    token === partition && tokens.length > 1 ? [tokens.filter((_, i) => i !== at).join(".")] : []
  );
}
