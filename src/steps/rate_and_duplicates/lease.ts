/** The right to do one key's work, kept in a bucket. `dedupe` and `once` share it. */

import type { Scope } from "../../core/scope.ts";
import { sleep } from "../../internal/async/abort.ts";
import { waitForNats, waitForTurn } from "../../internal/nats_fault/waits.ts";
import type { Entries } from "../../internal/store/entries.ts";

/** A stored format, which `docs/formats.md` describes. */
export interface LeaseEntry {
  state: "running" | "done";
  /**
   * When it stops counting, in Unix milliseconds. Without this, it lasts as long as the bucket
   * keeps it.
   */
  until?: number;
  /** While it is running: who holds it. */
  holder?: string;
  /** For `once`: what the callback returned. */
  result?: unknown;
  /** For `once`: why the result could not be kept. */
  unkept?: { code: number; message: string };
}

function inForce(entry: LeaseEntry | undefined): entry is LeaseEntry {
  return entry !== undefined && (entry.until ?? Infinity) > Date.now();
}

/**
 * Waits until the key is free, and takes it. If its work is done, returns that entry. `isOwnWork`
 * says that the key is held by work of the same message, so a timeout during the wait counts as an
 * attempt. `beforeWait` may end the wait by throwing.
 */
export async function takeLease(
  entries: Entries<LeaseEntry>,
  key: string,
  leaseMs: number,
  scope: Scope,
  { isOwnWork, beforeWait }: { isOwnWork?: boolean | undefined; beforeWait?(): void },
): Promise<Lease | LeaseEntry> {
  const holder = crypto.randomUUID();

  async function tryNow(): Promise<Lease | LeaseEntry | undefined> {
    const { entry, revision } = await entries.read(key);
    if (inForce(entry)) return entry.state === "done" ? entry : undefined;
    const claim = running(holder, leaseMs);
    const taken = await entries.write(key, claim, revision);
    // After a freeze or a slow answer, the lease may be another's already.
    if (taken && inForce(claim)) return new Lease(entries, key, holder, taken, leaseMs);
  }

  async function keepTrying(): Promise<Lease | LeaseEntry> {
    for (let waitMs = 10;; waitMs = Math.min(waitMs * 2, 500)) {
      beforeWait?.();
      await sleep(scope, waitMs);
      const found = await waitForNats(scope, tryNow());
      if (found) return found;
    }
  }

  return await waitForNats(scope, tryNow()) ??
    (isOwnWork ? keepTrying() : waitForTurn(scope, keepTrying()));
}

function running(holder: string, forMs: number): LeaseEntry {
  return { state: "running", until: Date.now() + forMs, holder };
}

/** A key that this process has taken. It is renewed, so only a crash frees it after `leaseMs`. */
export class Lease {
  readonly #entries: Entries<LeaseEntry>;
  readonly #key: string;
  readonly #holder: string;
  readonly #renewal: ReturnType<typeof setInterval>;
  #revision: number;
  /** The renewal that is on its way. */
  #renewing: Promise<void> | undefined;

  constructor(
    entries: Entries<LeaseEntry>,
    key: string,
    holder: string,
    revision: number,
    leaseMs: number,
  ) {
    this.#entries = entries;
    this.#key = key;
    this.#holder = holder;
    this.#revision = revision;
    this.#renewal = setInterval(() => {
      this.#renewing ??= this.#extend(leaseMs).then(() => this.#renewing = undefined);
    }, leaseMs / 3);
  }

  /** Lets the lease run out. */
  stopRenewing(): void {
    clearInterval(this.#renewal);
  }

  /** Frees the key for another run. Never rejects: at worst the lease runs out. */
  async release(): Promise<void> {
    this.stopRenewing();
    await this.#renewing;
    await this.#extend(-Date.now());
  }

  /**
   * Marks the work as done, and returns the entry that stands: the first success, of any holder.
   */
  async finish(done: LeaseEntry): Promise<LeaseEntry> {
    this.stopRenewing();
    if (this.#renewing) await this.#renewing;
    while (!await this.#entries.write(this.#key, done, this.#revision)) {
      const { entry, revision } = await this.#entries.read(this.#key);
      if (inForce(entry) && entry.state === "done") return entry;
      this.#revision = revision;
    }
    return done;
  }

  async #extend(ms: number): Promise<void> {
    const write = (revision: number) =>
      this.#entries.write(this.#key, running(this.#holder, ms), revision);
    try {
      let written = await write(this.#revision);
      if (!written) {
        // An earlier renewal may have been stored, and only its publish ack lost.
        const { entry, revision } = await this.#entries.read(this.#key);
        if (entry?.holder === this.#holder) written = await write(revision);
      }
      this.#revision = written ?? this.#revision;
    } catch { /* the next renewal tries again */ }
  }
}
