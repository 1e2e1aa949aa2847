/**
 * A compare-and-set over a slow link never succeeds while a nearer process writes without a pause.
 * So a process that keeps losing asks for a pause, in a second entry that needs no revision.
 */

import type { Entries } from "../../internal/store/entries.ts";
import { entryKey } from "../../internal/store/keys.ts";

/** A stored format, which `docs/formats.md` describes. */
export interface PauseEntry {
  /** The process that asks. */
  process: string;
  /** How long the others should not write. */
  pauseMs: number;
  /** When the request expires, in Unix milliseconds. */
  until: number;
}

/** How often a process that keeps writing looks for a request. */
const LOOK_EVERY_MS = 50;
/** A process may be in others' way after so many writes, each within `BUSY_MS` of the last. */
const BUSY_WRITES = 4;
const BUSY_MS = 250;
const LONGEST_PAUSE_MS = 1000;

/** One process's requests for a pause in the writes to one limit, and its answers to others'. */
export class RightOfWay {
  readonly #entries: Entries<PauseEntry>;
  readonly #id: string;
  readonly #process: string;
  #wroteAt = -Infinity;
  #writesInARow = 0;
  #lookedAt = -Infinity;
  #granted = 0;

  constructor(entries: Entries<PauseEntry>, id: string, process: string) {
    this.#entries = entries;
    this.#id = id;
    this.#process = process;
  }

  /** Notes that this process has written the limit's entry. */
  wrote(): void {
    this.#writesInARow = performance.now() - this.#wroteAt > BUSY_MS ? 1 : this.#writesInARow + 1;
    this.#wroteAt = performance.now();
  }

  /** Asks the others to pause for long enough for two attempts that take `attemptMs` each. */
  async ask(attemptMs: number): Promise<void> {
    const pauseMs = Math.min(Math.ceil(2 * attemptMs) + LOOK_EVERY_MS / 5, LONGEST_PAUSE_MS);
    const until = Date.now() + pauseMs + 2 * LOOK_EVERY_MS;
    await this.#entries.put(await entryKey(this.#id), { process: this.#process, pauseMs, until });
  }

  /** How long this process should pause before its next write. Each request is granted once. */
  async pauseMs(): Promise<number> {
    const now = performance.now();
    const isBusy = this.#writesInARow >= BUSY_WRITES && now - this.#wroteAt <= BUSY_MS;
    if (!isBusy || now - this.#lookedAt < LOOK_EVERY_MS) return 0;
    this.#lookedAt = now;
    const { entry, revision } = await this.#entries.read(await entryKey(this.#id));
    if (!entry || entry.process === this.#process || revision === this.#granted) return 0;
    this.#granted = revision;
    return entry.until > Date.now() ? Math.min(entry.pauseMs, LONGEST_PAUSE_MS) : 0;
  }
}
