/** A dead letter in its stream, and what can be done with it. */

import type { MsgHdrs } from "../../core/client_types.ts";
import {
  BYTES_HEADER,
  HEADER_VALUE_RULE,
  isHeaderRecord,
  isHeaderValue,
  requireHeaderName,
} from "../../internal/headers.ts";
import { requireOptions, requireThat } from "../../internal/options.ts";
import { type HeaderRecord, toHeaders } from "../../internal/outgoing_headers.ts";
import { requireSubject } from "../../internal/subjects.ts";
import { isPayload, toBytes } from "../../internal/text/bytes.ts";
import {
  type DeadLetter,
  type DeadLetterContents,
  isDeadLetter,
  isPartOf,
  isRedriven,
  partsOf,
  readDeadLetter,
} from "./dead_letter.ts";
import type { Stored } from "./pages.ts";
import type { EditedDeadLetter } from "./redriving/planner.ts";
import type { DeadLetterStore } from "./store.ts";

/** How to edit a dead letter that is sent back. */
export interface LetterChanges {
  /**
   * Another subject that the consumer reads. If it differs only in its partition number, the
   * consumer of that partition gets the message.
   */
  subject?: string;
  /**
   * A payload in place of the dead letter's.
   * A `Content-Length` or digest of the old payload is then dropped.
   */
  data?: Uint8Array | string;
  /** Headers in place of any of the same name. One whose value is `undefined` is removed. */
  headers?: HeaderRecord;
}

/** A dead letter that is in a stream. */
export interface StoredLetter extends DeadLetter {
  /** Its sequence in the dead-letter stream. */
  readonly id: number;
  /** When it became a dead letter. */
  readonly time: Date;
  /** The code, if the error was `Rejected`. */
  readonly code: number | undefined;
  /**
   * The texts of the error's causes, outermost first.
   * They follow `error.cause`, or the first error of an `AggregateError`, to a depth of 8. Each is
   * cut to 256 characters, and starts with the cause's `code` if it does not mention it. Together
   * they take at most an eighth of the message's limit. A cause that an earlier text quotes is left
   * out, and so is an object with no `message`. A dead letter of the first release has no `causes`
   * and no `code`.
   */
  readonly causes: readonly string[];
  /**
   * Sends it back to the consumer that failed it, and then removes it. The result is false if it
   * had been sent back or removed already. If this rejects, the dead letter stays.
   * Calls from one loop are published in the order in which they were made, even if they are not
   * awaited one by one.
   */
  redrive(changes?: LetterChanges): Promise<boolean>;
  /** Removes it, with its parts. The result is false if it had been removed already. */
  discard(): Promise<boolean>;
}

/**
 * A dead letter that was read longer ago than this is looked up again before it is sent. Another
 * run may have sent it meanwhile, and a stream remembers that only for its duplicate window.
 */
const STALE_MS = 2000;

/** The dead letter that `deadLetters` yields. */
export class ReadableDeadLetter implements StoredLetter {
  readonly id: number;
  readonly time: Date;
  declare subject: string;
  declare stream: string;
  declare consumer: string;
  declare sequence: number;
  declare deliveries: number;
  declare step: string;
  declare error: string;
  declare data: Uint8Array;
  declare headers: MsgHdrs;
  readonly code: number | undefined;
  readonly causes: readonly string[];
  readonly #store: DeadLetterStore;
  readonly #stored: Stored;
  readonly #original: DeadLetter;
  #readAt: number;
  #removed = false;

  constructor(
    store: DeadLetterStore,
    stored: Stored,
    contents: DeadLetterContents,
    readAt: number,
  ) {
    this.id = stored.seq;
    this.time = stored.time;
    Object.assign(this, contents.deadLetter);
    this.code = contents.code;
    this.causes = contents.causes;
    this.#store = store;
    this.#stored = stored;
    this.#original = contents.deadLetter;
    this.#readAt = readAt;
  }

  /** The message that is sent back, as plain data. */
  original(): DeadLetter {
    return this.#original;
  }

  async redrive(changes?: LetterChanges): Promise<boolean> {
    return (await this.sendBack(changes)).published;
  }

  /** Throws, with the reason, if it has no route back. It sends nothing. */
  async dryRun(changes: LetterChanges): Promise<void> {
    await this.#store.sender.planner.planFor(edit(this.#original, changes));
  }

  /** Of two runs at once, one may publish the message and the other remove the dead letter. */
  async sendBack(changes?: LetterChanges): Promise<{ published: boolean; removed: boolean }> {
    const store = this.#store;
    store.requireDeletes();
    const deadLetter = changes === undefined ? this.#original : edit(this.#original, changes);
    const id = `${store.name}.${this.id}.${this.time.getTime()}`;
    // Asked now, so that many dead letters are looked up at once, and again when its turn has come.
    const early = this.#isStillThere().catch(() => {});
    const isWanted = (staleMs?: number) => early.then(() => this.#isStillThere(staleMs));
    const published = await store.sender.send(deadLetter, id, isWanted);
    return { published, removed: await this.discard() };
  }

  async discard(): Promise<boolean> {
    if (!await this.#isStillThere()) return false;
    const removed = await removeDeadLetter(this.#store, this.#stored, partsOf(this.#stored));
    this.#removed = true;
    return removed;
  }

  async #isStillThere(staleMs = STALE_MS): Promise<boolean> {
    if (!this.#removed && performance.now() - this.#readAt >= staleMs) {
      const askedAt = performance.now();
      const now = await this.#store.get(this.id);
      this.#readAt = askedAt;
      // The time differs if the stream was recreated, and has another message at this sequence.
      if (now?.time.getTime() !== this.time.getTime()) this.#removed = true;
    }
    return !this.#removed;
  }
}

/** A dead letter that cannot be read whole, as when the stream's limits have discarded a part of it. */
export class DamagedDeadLetter {
  readonly id: number;
  readonly problem: unknown;
  readonly #store: DeadLetterStore;
  readonly #stored: Stored;

  constructor(store: DeadLetterStore, stored: Stored, problem: unknown) {
    this.id = stored.seq;
    this.problem = problem;
    this.#store = store;
    this.#stored = stored;
  }

  /** Removes it, with those of its parts that are left. */
  async discard(): Promise<boolean> {
    const left = [];
    for (const seq of partsOf(this.#stored)) {
      if (seq > 0 && isPartOf(this.#stored, await this.#store.get(seq))) left.push(seq);
    }
    return removeDeadLetter(this.#store, this.#stored, left);
  }
}

/** A copy of the dead letter with the changes made. Refuses changes that could not be sent. */
function edit(deadLetter: DeadLetter, changes: LetterChanges): EditedDeadLetter {
  requireOptions("redrive", changes, ["data", "headers", "subject"]);
  const { subject = deadLetter.subject, data = deadLetter.data, headers = {} } = changes;
  if (subject !== deadLetter.subject) requireSubject("redrive: subject", subject);
  requireThat(
    isPayload(data),
    "redrive: data",
    "text or bytes; for JSON, use JSON.stringify",
    data,
  );
  requireThat(
    isHeaderRecord(headers),
    "redrive: headers",
    "a plain object of names and values",
    headers,
  );

  const replaced = Object.keys(headers).map((name) => name.toLowerCase());
  const entries = [...deadLetter.headers].filter(([name]) =>
    // A length or a digest is true only of the old payload.
    !replaced.includes(name.toLowerCase()) && (data === deadLetter.data || !BYTES_HEADER.test(name))
  );
  for (const [name, value] of Object.entries(headers)) {
    requireHeaderName("redrive: a header's name", name);
    const right = "Nats-TTL, or start with neither Nats- nor Msgpipe-";
    requireThat(isRedriven(name), "redrive: a header's name", right, name);
    if (value === undefined) continue;
    // The value stays out of the error: it may be a secret.
    if (!isHeaderValue(value)) {
      throw new TypeError(`redrive: header ${name} must be ${HEADER_VALUE_RULE}`);
    }
    entries.push([name, [`${value}`]]);
  }
  return {
    ...deadLetter,
    subject,
    oldSubject: deadLetter.subject,
    data: toBytes(data),
    headers: toHeaders(entries),
  };
}

/** The dead letter goes first, so that it never names a part that is not there. */
async function removeDeadLetter(
  store: DeadLetterStore,
  deadLetter: Stored,
  parts: number[],
): Promise<boolean> {
  store.requireDeletes();
  const removed = await store.remove(deadLetter.seq);
  for (const seq of parts) await store.remove(seq);
  return removed;
}

/** The dead letter in a stored message, or `undefined` if there is none. */
export async function openDeadLetter(
  store: DeadLetterStore,
  stored: Stored | undefined,
  readAt: number = performance.now(),
): Promise<ReadableDeadLetter | DamagedDeadLetter | undefined> {
  if (!stored || !isDeadLetter(stored)) return undefined;
  try {
    return new ReadableDeadLetter(
      store,
      stored,
      await readDeadLetter(stored, (seq) => store.get(seq)),
      readAt,
    );
  } catch (problem) {
    // Its parts are gone too if another run has just removed it.
    return await store.get(stored.seq) && new DamagedDeadLetter(store, stored, problem);
  }
}

/** Every dead letter of the store, oldest first. */
export async function* deadLettersIn(
  store: DeadLetterStore,
): AsyncGenerator<ReadableDeadLetter | DamagedDeadLetter> {
  for await (const { messages, readAt } of store.pages()) {
    for (const stored of messages) {
      const deadLetter = await openDeadLetter(store, stored, readAt);
      if (deadLetter) yield deadLetter;
    }
  }
}
