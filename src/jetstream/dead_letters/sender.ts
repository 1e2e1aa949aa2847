import type * as js from "@nats-io/jetstream";
import type { MsgHdrs } from "../../core/client_types.ts";
import { Rejected } from "../../core/errors.ts";
import type { Connection } from "../../internal/connection.ts";
import { readHeader } from "../../internal/headers.ts";
import { checkSubject, covers } from "../../internal/subjects.ts";
import { show } from "../../internal/text/show.ts";
import { ifFound, type JetStreamOptions, managerOf } from "../manager.ts";
import { confirmerOf, sendingOf } from "../persist/confirmer.ts";
import {
  type Entrance,
  entrancesOf,
  filtersOf,
  type LookUp,
} from "../subject_mapping/stream_routes.ts";
import { type DeadLetter, MAX_HEADER_BYTES, redriveHeaders } from "./dead_letter.ts";

/** How long a stream's or a consumer's config is trusted before it is asked for again. */
const FRESH_MS = 1000;

/** Sends dead letters back, each only if it will reach the consumer that failed it. */
export class LetterSender {
  readonly #nc: Connection;
  readonly #options: JetStreamOptions | undefined;
  readonly #known = new Map<string, Promise<unknown>>();
  #knownUntil = 0;
  /** Resolves when the latest letter has been published, so that the next may be. */
  #published: Promise<unknown> = Promise.resolve();

  constructor(nc: Connection, options: JetStreamOptions | undefined) {
    this.#nc = nc;
    this.#options = options;
  }

  /** Throws, with the reason, if the letter could not be sent. It sends nothing. */
  async check(letter: DeadLetter): Promise<void> {
    await this.#routeFor(letter);
  }

  /**
   * Resolves once the stream has the message again. Letters are published in the order of the
   * calls, without waiting for each other's confirmations. `id` names the letter, and `isWanted`
   * is asked just before it is published. The result is false if it was not wanted, or if the
   * stream had it already.
   */
  async send(
    letter: DeadLetter,
    id: string,
    isWanted: () => boolean | Promise<boolean>,
  ): Promise<boolean> {
    const earlier = this.#published;
    let letNextGo!: () => void;
    this.#published = new Promise<void>((resolve) => letNextGo = resolve);
    try {
      await earlier;
      const route = await this.#routeFor(letter);
      if (!await isWanted()) return false;
      const choices = redriveHeaders(letter, id);
      const confirmed = this.#publish(route, letter.data, choices);
      const maxBytes = Math.min(route.maxBytes, this.#nc.info?.max_payload ?? Infinity);
      // One that is too large is published again with fewer headers, and must not be overtaken.
      if (surelyFits(letter.data, choices[0]!, maxBytes)) letNextGo();
      return await confirmed;
    } finally {
      letNextGo();
    }
  }

  async #publish(
    { subject, confirmedBy }: Entrance,
    data: Uint8Array,
    choices: (MsgHdrs | undefined)[],
  ): Promise<boolean> {
    const sending = sendingOf({ source: undefined }, this.#options);
    const confirmer = confirmerOf(this.#nc);
    let tooLarge;
    for (const headers of choices) {
      try {
        const { stream, duplicate } = await confirmer.send(subject, data, headers, sending);
        if (stream === confirmedBy) return !duplicate;
        throw new Error(
          `${subject} went to stream ${show(stream)}, not to ${show(confirmedBy)}; ` +
            "see whether the account maps that subject to another",
        );
      } catch (error) {
        if (!(error instanceof Rejected && error.code === 413)) throw error;
        tooLarge = error;
      }
    }
    throw tooLarge;
  }

  #routeFor(letter: DeadLetter): Promise<Entrance> {
    refuseServersOwn(letter);
    const key = `route ${letter.stream} ${letter.consumer} ${letter.subject}`;
    return this.#remember(key, () => this.#entranceFor(letter));
  }

  async #entranceFor(letter: DeadLetter): Promise<Entrance> {
    const stored = checkSubject(letter.subject);
    const owner = `its consumer ${show(letter.consumer)} of ${show(letter.stream)}`;
    const consumer = await this.#consumer(letter.stream, letter.consumer);
    const stream = consumer && await this.#stream(letter.stream);
    // Every other consumer skips it, so without this one it would be lost.
    if (!stream) throw new Error(`${owner} is gone; create it again`);

    const entrances = await entrancesOf(stream, stored, this.#stream);
    const reaching = entrances.filter(({ storedAs }) =>
      filtersOf(consumer.config).some((filter) => covers(filter, storedAs))
    );
    const best = reaching.find(({ storedAs }) => storedAs === stored) ?? reaching[0];
    if (best) return best;
    if (entrances.length > 0) {
      throw new Error(
        `it would be stored as ${show(entrances[0].storedAs)}, which ${owner} does not read; ` +
          "change the consumer's filter or the stream's subject transform",
      );
    }
    throw new Error(
      `no subject that can be worked out leads to ${show(stored)} in ${show(letter.stream)}, as ` +
        "when a subject transform drops a token; add that subject to the stream, or publish the " +
        "letter's payload to its first subject yourself",
    );
  }

  #consumer(stream: string, name: string): Promise<js.ConsumerInfo | undefined> {
    return this.#remember(`consumer ${stream} ${name}`, async () => {
      const manager = await managerOf(this.#nc, this.#options);
      return ifFound(manager.consumers.info(stream, name));
    });
  }

  readonly #stream: LookUp = (name, api) =>
    this.#remember(`stream ${name} ${api}`, async () => {
      const manager = await managerOf(this.#nc, api ? { apiPrefix: api } : this.#options);
      return (await ifFound(manager.streams.info(name)))?.config;
    });

  #remember<T>(key: string, ask: () => Promise<T>): Promise<T> {
    if (performance.now() > this.#knownUntil) {
      this.#known.clear();
      this.#knownUntil = performance.now() + FRESH_MS;
    }
    if (!this.#known.has(key)) {
      const answer = ask();
      // A timeout outlasts FRESH_MS. Without this, each waiting letter would have one of its own.
      answer.catch(() => this.#knownUntil = performance.now() + FRESH_MS);
      this.#known.set(key, answer);
    }
    return this.#known.get(key) as Promise<T>;
  }
}

/** Judged without encoding the headers: a character takes at most three bytes. */
function surelyFits(data: Uint8Array, headers: MsgHdrs, maxBytes: number): boolean {
  const headerBytes = 3 * headers.toString().length;
  return headerBytes <= MAX_HEADER_BYTES && headerBytes + data.length <= maxBytes;
}

/** Some stored messages are instructions to the server, or its own notes. A copy would do harm. */
function refuseServersOwn({ headers }: DeadLetter): void {
  const fix = "remove the letter if it needs no more work";
  if (readHeader(headers, "Nats-Marker-Reason")) {
    throw new Error(`it is an expiry marker, and a copy would bring its key back; ${fix}`);
  }
  if (readHeader(headers, "Nats-Schedule")) {
    throw new Error(`it defines a schedule, which a copy would cancel; ${fix}`);
  }
}
