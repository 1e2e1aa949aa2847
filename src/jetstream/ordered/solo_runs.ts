import type { Bucket } from "../../internal/connection.ts";
import { toBytes } from "../../internal/text/bytes.ts";
import { SOLO_RUNS } from "../setup/preflight.ts";
import { readEntry } from "./roster.ts";

/** A stored format: by stream sequence, how often a message began to run alone and never ended. */
interface Entry {
  v: 1;
  runs: Record<number, number>;
}

/**
 * Finds the message that crashes a partition's owners. A crash raises the delivery count of all that
 * was held, and order keeps them together, so the count cannot tell which it was. Instead, a suspect
 * is written to the bucket before it runs alone, and struck out when that run has ended.
 */
export class SoloRuns {
  readonly #store: Bucket;
  readonly #key: string;
  #runs: Entry["runs"] | undefined;

  constructor(store: Bucket, key: string) {
    this.#store = store;
    this.#key = key;
  }

  /** Records that a run begins. Resolves to false, instead, if too many have never ended. */
  async begin(sequence: number): Promise<boolean> {
    const runs = this.#runs ??= (await readEntry<Entry>(this.#store, this.#key)).value?.runs ?? {};
    const crashes = runs[sequence] ?? 0;
    if (crashes >= SOLO_RUNS) return false;
    await this.#write({ ...runs, [sequence]: crashes + 1 });
    runs[sequence] = crashes + 1;
    return true;
  }

  /** Records that the run has ended. If that write is lost, the next one makes up for it. */
  end(sequence: number): void {
    if (!this.#runs?.[sequence]) return;
    delete this.#runs[sequence];
    this.#write(this.#runs).catch(() => {});
  }

  #write(runs: Entry["runs"]): Promise<unknown> {
    return this.#store.put(this.#key, toBytes(JSON.stringify({ v: 1, runs } satisfies Entry)));
  }
}
