/** The letters that a command's ids and filters choose. */

import type { LetterStore } from "../../src/jetstream/dead_letters/letter_store.ts";
import {
  DamagedLetter,
  type Letter,
  lettersIn,
  openLetter,
} from "../../src/jetstream/dead_letters/stored_letter.ts";
import { type Arguments, type Flags, parseCount } from "../shared/arguments.ts";
import { connect, jetstreamOptions } from "../shared/connect.ts";
import { EXIT, Failure, usageError } from "../shared/failure.ts";
import { requirePeers } from "../shared/peers.ts";
import { errorOf, kindOf } from "./groups.ts";

export const FILTER_FLAGS: Flags = {
  group: { value: "GROUP", repeats: true, help: "of this group, as ls names it; may be repeated" },
  consumer: { value: "NAME", help: "failed by this consumer" },
  step: { value: "NAME", help: "failed in this step" },
  code: { value: "CODE", help: "rejected with this code" },
  text: { value: "TEXT", help: "with this in the error or its causes, in any letter case" },
  "older-than": { value: "TIME", help: "dead for longer than this, such as 30m, 2h or 7d" },
  "newer-than": { value: "TIME", help: "dead for no longer than this" },
  "dead-letter": { value: "SUBJECT", help: "stored under this subject; it may have wildcards" },
};

export type Chosen = Letter | DamagedLetter;

/** Reads `STREAM [ID...]` and the filters. It is checked before anything connects. */
export class Selection {
  readonly stream: string;
  readonly ids: number[];
  readonly #args: Arguments;
  readonly #tests: ((letter: Letter) => boolean)[] = [];

  constructor(args: Arguments) {
    const [stream, ...ids] = args.positionals;
    if (!stream) throw usageError("name the stream that holds the dead letters; see --help");
    this.stream = stream;
    this.ids = [...new Set(ids.map((id) => parseCount("a letter's id", id)))].sort((a, b) => a - b);
    this.#args = args;
    if (ids.length > 0) args.forbid(Object.keys(FILTER_FLAGS), "cannot go with ids");

    const now = Date.now();
    const groups = args.all("group");
    if (groups.some((group) => !/^[\da-f]{8}$/.test(group))) {
      throw usageError("--group must be the 8 characters in the first column of dead ls");
    }
    if (groups.length > 0) this.#tests.push((letter) => groups.includes(kindOf(letter).group));
    this.#filter(args.text("consumer"), (name, letter) => letter.consumer === name);
    this.#filter(args.text("step"), (name, letter) => letter.step === name);
    this.#filter(args.count("code"), (code, letter) => letter.code === code);
    this.#filter(
      args.text("text")?.toLowerCase(),
      (text, letter) => errorOf(letter).toLowerCase().includes(text),
    );
    this.#filter(args.duration("older-than"), (ms, letter) => now - letter.time.getTime() > ms);
    this.#filter(args.duration("newer-than"), (ms, letter) => now - letter.time.getTime() <= ms);
  }

  #filter<T>(value: T | undefined, test: (value: T, letter: Letter) => boolean): void {
    if (value !== undefined) this.#tests.push((letter) => test(value, letter));
  }

  /** Whether nothing narrows it. */
  get isEverything(): boolean {
    return this.ids.length === 0 && this.#tests.length === 0 && !this.#args.has("dead-letter");
  }

  /** Connects, opens the stream for `work`, and closes the connection after it. */
  async open<T>(command: string, work: (store: LetterStore) => Promise<T>): Promise<T> {
    const args = this.#args;
    const location = {
      stream: this.stream,
      deadLetter: args.text("dead-letter"),
      jetstream: jetstreamOptions(args),
    };
    await requirePeers("@nats-io/transport-node", "@nats-io/jetstream");
    const { LetterStore } = await import("../../src/jetstream/dead_letters/letter_store.ts");
    const nc = await connect(args);
    try {
      const store = await LetterStore.open(command, nc, location).catch((error) => {
        if (error?.code !== "STREAM_NOT_FOUND") throw error;
        throw new Failure(EXIT.setup, `there is no stream ${this.stream}`);
      });
      return await work(store);
    } finally {
      await nc.close();
    }
  }

  /** The chosen letters, oldest first. A damaged one has no fields, so it passes no filter. */
  async *letters(store: LetterStore): AsyncGenerator<Chosen> {
    if (this.ids.length > 0) return yield* this.#named(store);
    for await (const letter of lettersIn(store)) {
      if (this.#tests.every((test) => !(letter instanceof DamagedLetter) && test(letter))) {
        yield letter;
      }
    }
  }

  async *#named(store: LetterStore): AsyncGenerator<Chosen> {
    const read = async (id: number) => openLetter(store, await store.get(id));
    // A mistyped id is found before any letter is touched.
    for (const id of this.ids) {
      if (!await read(id)) throw new Failure(EXIT.setup, `${store.name} has no dead letter ${id}`);
    }
    for (const id of this.ids) {
      const letter = await read(id);
      if (letter) yield letter;
    }
  }
}
