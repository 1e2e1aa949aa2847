/** What has happened to each message, and the history that a person reads. */

import type { Clock } from "./clock.ts";
import type { Process } from "./process.ts";
import type { Message } from "./scenario.ts";

export type Check =
  | "lost"
  | "acked unprocessed"
  | "output duplicated"
  | "run twice"
  | "effect repeated"
  | "wrong total"
  | "out of order"
  | "two at once"
  | "two owners"
  | "not isolated"
  | "dead letter too soon"
  | "dead letter of a finished message"
  | "too many attempts"
  | "run too soon"
  | "left waiting"
  | "probe too soon"
  | "run while paused"
  | "beyond a bound"
  | "worker ended"
  | "silent stall"
  | "uncaught error";

export interface Failure {
  check: Check;
  detail: string;
}

/**
 * - `failed`: by its own fault.
 * - `dependency down`, `NATS failed`: by another's. A run that its worker gives up counts as the latter.
 * - `killed`: its process ended.
 */
export type Ending =
  | "ok"
  | "dropped"
  | "postponed"
  | "rejected"
  | "failed"
  | "dependency down"
  | "NATS failed"
  | "killed";

/** One pass of one message through the pipeline. */
export class Run {
  ending: Ending | undefined;
  startedAt = 0;
  endedAt = 0;
  postponedMs = 0;
  /** Whether its process was frozen, or its event loop blocked for long, since it began. */
  wasFrozen = false;

  /** Which start of its process it belongs to. */
  readonly life: number;

  constructor(readonly account: Account, readonly process: Process, readonly signal: AbortSignal) {
    this.life = process.lives;
  }

  get isActive(): boolean {
    return !this.ending && !this.signal.aborted;
  }
}

/** A message that has been published, and what has become of it. */
export class Account {
  readonly runs: Run[] = [];
  /** How often its work was done. */
  writes = 0;
  outputs = 0;
  deliveries = 0;
  /** How often `once` has made its call, and whether that call's result is stored. */
  effects = 0;
  hasResult = false;
  /** Whether the stored state of `aggregate` includes it. */
  isCounted = false;
  /** Whether another message has succeeded since it first failed. */
  hasWitness = false;
  hasDeadLetter = false;
  /** How many copies of it the parking stream holds. */
  parkedCopies = 0;
  /** Its work is acked. The ack of a message that was moved to the parking stream does not count. */
  isAcked = false;
  /** The stream has removed it, so nothing is owed to it any more. */
  isRemoved = false;
  /** The server delivers it no more, in a way that the manual says no worker can prevent. */
  isExempt = false;

  /** `earlier` are the messages of its key that were published before it. */
  constructor(readonly message: Message, readonly earlier: Account[]) {}

  /** How many of its runs have ended in one of these ways. */
  count(...endings: Ending[]): number {
    return this.runs.filter(({ ending }) => endings.includes(ending!)).length;
  }
}

export class Ledger {
  /** By id, in the order of publishing. */
  readonly accounts = new Map<string, Account>();
  readonly history: string[] = [];
  /** The first promise that was broken. */
  failure: Failure | undefined;

  constructor(readonly clock: Clock) {}

  open(message: Message): void {
    const earlier = [...this.accounts.values()].filter((one) => one.message.key === message.key);
    this.accounts.set(message.id, new Account(message, earlier));
  }

  /** The account of a payload, which begins with the message's id. */
  accountOf(payload: string): Account {
    return this.accounts.get(payload.slice(0, payload.indexOf(" ")))!;
  }

  log(text: string): void {
    if (!this.failure) {
      this.history.push(`${(this.clock.now / 1000).toFixed(3).padStart(8)} ${text}`);
    }
  }

  fail(check: Check, detail: string): void {
    this.log(`FAILED, ${check}: ${detail}`);
    this.failure ??= { check, detail };
  }
}
