/** The dead letters that a command's ids and filters choose. */

import type { DeadLetterStore } from "../../src/jetstream/dead_letters/store.ts";
import {
  DamagedDeadLetter,
  deadLettersIn,
  openDeadLetter,
  type ReadableDeadLetter,
} from "../../src/jetstream/dead_letters/stored_dead_letter.ts";
import { type Arguments, parseCount } from "../shared/arguments.ts";
import { connect, jetstreamOptions } from "../shared/connect.ts";
import { EXIT, Failure, usageError } from "../shared/failure.ts";
import { requirePeers } from "../shared/peers.ts";
import { FILTER_FLAGS, type Test, testsOf } from "./filters.ts";

export type Chosen = ReadableDeadLetter | DamagedDeadLetter;

/** Reads `STREAM [ID...]` and the filters. It is checked before anything connects. */
export class Selection {
  readonly stream: string;
  readonly ids: number[];
  readonly #args: Arguments;
  readonly #tests: Test[];

  constructor(args: Arguments) {
    const [stream, ...ids] = args.positionals;
    if (!stream) throw usageError("name the stream that holds the dead letters; see --help");
    this.stream = stream;
    this.ids = [...new Set(ids.map((id) => parseCount("a letter's id", id)))].sort((a, b) => a - b);
    this.#args = args;
    if (ids.length > 0) args.forbid(Object.keys(FILTER_FLAGS), "cannot go with ids");
    this.#tests = testsOf(args);
  }

  /** Whether nothing narrows it. */
  get isEverything(): boolean {
    return this.ids.length === 0 && this.#tests.length === 0 && !this.#args.has("dead-letter");
  }

  /** Connects, opens the stream for `work`, and closes the connection after it. */
  async open<T>(command: string, work: (store: DeadLetterStore) => Promise<T>): Promise<T> {
    const args = this.#args;
    const location = {
      stream: this.stream,
      deadLetter: args.text("dead-letter"),
      jetstream: jetstreamOptions(args),
    };
    await requirePeers("@nats-io/transport-node", "@nats-io/jetstream");
    const { DeadLetterStore } = await import("../../src/jetstream/dead_letters/store.ts");
    const nc = await connect(args);
    try {
      const store = await DeadLetterStore.open(command, nc, location).catch((error) => {
        if (error?.code !== "STREAM_NOT_FOUND") throw error;
        throw new Failure(EXIT.setup, `there is no stream ${this.stream}`);
      });
      return await work(store);
    } finally {
      await nc.close();
    }
  }

  /** The chosen dead letters, oldest first. A damaged one has no fields, so it passes no filter. */
  async *deadLetters(store: DeadLetterStore): AsyncGenerator<Chosen> {
    if (this.ids.length > 0) return yield* this.#named(store);
    for await (const deadLetter of deadLettersIn(store)) {
      if (
        this.#tests.every((test) => !(deadLetter instanceof DamagedDeadLetter) && test(deadLetter))
      ) {
        yield deadLetter;
      }
    }
  }

  /** Before a change: refuses a consumer's bare name that several streams' dead letters have. */
  async requireOneStream(store: DeadLetterStore): Promise<void> {
    const name = this.#args.text("consumer");
    if (!name || name.includes(".")) return;
    let first: string | undefined;
    for await (const deadLetter of this.deadLetters(store)) {
      const { stream } = deadLetter as ReadableDeadLetter;
      first ??= stream;
      if (stream === first) continue;
      throw usageError(
        `more than one stream has a consumer ${name}; ` +
          `say which, as in --consumer ${first}.${name} or --consumer ${stream}.${name}`,
      );
    }
  }

  async *#named(store: DeadLetterStore): AsyncGenerator<Chosen> {
    const read = async (id: number) => openDeadLetter(store, await store.get(id));
    // A mistyped id is found before any dead letter is touched.
    for (const id of this.ids) {
      if (!await read(id)) throw new Failure(EXIT.setup, `${store.name} has no dead letter ${id}`);
    }
    for (const id of this.ids) {
      const deadLetter = await read(id);
      if (deadLetter) yield deadLetter;
    }
  }
}
