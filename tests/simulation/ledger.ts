/** What has happened to each message, and the history that a person reads. */

import type { Clock } from "./clock.ts";
import type { Message } from "./scenario.ts";

export type Check =
  | "lost"
  | "acked unrun"
  | "output doubled"
  | "run twice"
  | "effect repeated"
  | "wrong total"
  | "out of order"
  | "letter of a healthy message"
  | "letter of a finished message"
  | "beyond a bound"
  | "worker ended"
  | "silent stall"
  | "uncaught error";

export interface Failure {
  check: Check;
  detail: string;
}

/** A message that has been published, and what has become of it. */
export class Account {
  runs = 0;
  /** How often its work was done. */
  writes = 0;
  /** Its runs that failed in its work, and those that failed anywhere. */
  workFailures = 0;
  failures = 0;
  outputs = 0;
  deliveries = 0;
  /** How often `once` has made its call, and whether that call's result is stored. */
  effects = 0;
  hasResult = false;
  /** Whether the stored state of `aggregate` includes it. */
  isCounted = false;
  /** Its runs that ended with their process. */
  killedRuns = 0;
  /** Whether another message has succeeded since it first failed. */
  hasWitness = false;
  hasLetter = false;
  isAcked = false;
  /** The stream has removed it, so nothing is owed to it any more. */
  isRemoved = false;
  /** An ack for a message of an earlier stream has settled it, which no worker can prevent. */
  isExcused = false;

  constructor(readonly message: Message, readonly earlier: Account[]) {}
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
