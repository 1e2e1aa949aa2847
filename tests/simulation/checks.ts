/** The promises of `consume`. They are checked from outside: by what steps and the server see. */

import type { RunnerStats } from "@msgpipe/msgpipe/jetstream";
import { partitionOf } from "@msgpipe/msgpipe/jetstream";
import type { Account, Ledger } from "./ledger.ts";
import type { Answer } from "./model/consumer.ts";
import { has, type Scenario, type Setup } from "./scenario.ts";

/** A message is given up once so many of its runs alone have never ended. */
const SOLO_RUNS = 3;
/** How long a worker that is in touch may take to notice that its stream was made anew. */
const NOTICE_MS = 2000;
const AT_FAULT = ["always fails", "is rejected", "crashes its process"];

export class Checks {
  readonly #setup: Setup;
  /** Whether nothing happens that excuses a second run. */
  readonly #isCalm: boolean;
  /** Whether every process stays alive, awake and in touch with JetStream. */
  readonly #neverLosesTouch: boolean;
  /** By key, the message whose work was done last. */
  readonly #lastWritten = new Map<string, Account>();
  #hasRedelivered = false;

  constructor(readonly scenario: Scenario, readonly ledger: Ledger) {
    this.#setup = scenario.setup;
    const crashes = scenario.messages.some(({ nature }) => nature === "crashes its process");
    const hasOnly = (kinds: RegExp) =>
      !crashes && scenario.faults.every(({ kind }) => kinds.test(kind));
    this.#isCalm = hasOnly(/clean stop|pause/);
    this.#neverLosesTouch = hasOnly(
      /clean stop|pause|dependency|wall clock|message deleted|purged/,
    );
  }

  delivered(account: Account, deliveries: number): void {
    account.deliveries++;
    // A consumer that is made anew gives it again.
    account.isAcked = false;
    this.#hasRedelivered ||= deliveries > 1;
  }

  started(account: Account): void {
    if (account.runs++ > 0 || !this.#setup.ordered || account.isRemoved) return;
    const passed = account.earlier.find((one) => !this.#isSettled(one));
    if (!passed) return;
    const detail = `${account.message.id} began before ${passed.message.id} was finished`;
    this.ledger.fail("out of order", detail);
  }

  /** A process has so many runs that are not aborted. */
  holds(running: number, { pending }: RunnerStats): void {
    const { concurrency, messagesInBytes = Infinity, ordered } = this.#setup;
    if (running > concurrency) {
      this.ledger.fail("beyond a bound", `${running} run at once, at concurrency ${concurrency}`);
    }
    // A new owner must hold all that is unacked, whatever its size.
    if (ordered && this.#hasRedelivered) return;
    // A message that the stream has removed is held no more, though its run goes on.
    const mayBeRemoved = this.ledger.accounts.values().some(({ isRemoved }) => isRemoved);
    const held = pending + (mayBeRemoved ? 0 : running);
    if (held > messagesInBytes + 1) {
      const detail = `${held} are held, and ${messagesInBytes} fit in maxPendingBytes`;
      this.ledger.fail("beyond a bound", detail);
    }
  }

  /** A run that was frozen on its way may write late, as the guide on order says. */
  wrote(account: Account, wasFrozen: boolean): void {
    for (const other of this.ledger.accounts.values()) {
      other.hasWitness ||= other !== account && other.workFailures > 0;
    }
    const { id, key } = account.message;
    if (!wasFrozen || account.writes === 0) this.#lastWritten.set(key, account);
    if (++account.writes > 1 && this.#isCalm && account.failures === 0 && !account.isRemoved) {
      this.ledger.fail("run twice", `${id} ran again, though nothing had gone wrong`);
    }
  }

  /** `once` has made its call. Only a process that loses touch before the write may repeat it. */
  effected(account: Account): void {
    const mayRepeat = !account.hasResult && !this.#neverLosesTouch;
    if (++account.effects > 1 && !mayRepeat) {
      this.ledger.fail("effect repeated", `the call for ${account.message.id} is made again`);
    }
  }

  /** The state of `aggregate` is the ids that it has counted. */
  stateStored(ids: string[]): void {
    const { key } = this.ledger.accounts.get(ids[0])!.message;
    this.ledger.log(`the state of ${key} is stored, up to ${ids.at(-1)}`);
    for (const account of this.#ofKey(key)) {
      const count = ids.filter((id) => id === account.message.id).length;
      if (count > 1 || (account.isCounted && count === 0)) {
        this.ledger.fail("wrong total", `${account.message.id} is counted ${count} times`);
      }
      account.isCounted = count > 0;
    }
  }

  outputStored(account: Account): void {
    const { id, key } = account.message;
    // Past the duplicate window, only what a worker remembers can keep an output single.
    const isExcused = this.#setup.duplicateWindowMs < 60_000 &&
      (account.deliveries > 1 || has(this.scenario, ...LOSE_A_CONFIRMATION));
    if (++account.outputs > 1) {
      if (!isExcused) this.ledger.fail("output doubled", `${id} is stored twice`);
      return;
    }
    if (!this.#setup.ordered || account.hasLetter || account.isRemoved) return;
    const later = this.#ofKey(key).find((one) => one.outputs > 0 && one.earlier.includes(account));
    if (later) this.ledger.fail("out of order", `${id} is stored after ${later.message.id}`);
  }

  letterStored(account: Account): void {
    const { outage } = this.#setup;
    const { id, nature } = account.message;
    account.hasLetter = true;
    if (account.isCounted) this.ledger.fail("wrong total", `${id} is counted, and has a letter`);
    if (AT_FAULT.includes(nature)) return;
    if (outage && account.isAcked) {
      return this.ledger.fail("letter of a finished message", `${id} had been acked`);
    }
    if (!this.#mayBeBlamed(account)) {
      this.ledger.fail("letter of a healthy message", `${id} ${nature}`);
    }
  }

  /** An ack names only a sequence, and a worker cannot know at once that its stream is another. */
  answeredByMistake(account: Account, msSinceMadeAnew: number): void {
    account.isExcused = msSinceMadeAnew < NOTICE_MS || has(this.scenario, ...LOSE_TOUCH);
    if (account.isExcused) return;
    this.ledger.fail("acked unrun", `${account.message.id} is settled by an old message's ack`);
  }

  answered(account: Account, answer: Answer): void {
    const { id } = account.message;
    account.isAcked ||= answer === "+ACK";
    if (account.hasLetter) return;
    if (answer === "+ACK" && !this.#isDone(account)) {
      this.ledger.fail("acked unrun", `${id} is acked, and its pipeline never succeeded`);
    } else if (answer === "+ACK" && this.#setup.steps.includes("aggregate") && !account.isCounted) {
      this.ledger.fail("wrong total", `${id} is acked, and is not counted`);
    } else if (!this.#isSettled(account)) {
      this.ledger.fail("lost", `${id} is terminated, and has no letter`);
    }
  }

  /**
   * Whether the message may stay unacked for good: it can never end, or is behind one that cannot.
   * With `isInDoubt`, a worker has said that it cannot tell whether a failing message is at fault.
   */
  mayStay({ message }: Account, unsettled: Account[], isInDoubt: boolean): boolean {
    const { keyed, ordered, attempts, outage, steps } = this.#setup;
    // With `isDown` and no bucket, a crash cannot be told from a restart, and the message is kept.
    const keepsCrashes = attempts === Infinity || (!ordered && outage?.isDown && !outage.store);
    if (keepsCrashes && unsettled.some(({ message }) => message.nature === "crashes its process")) {
      return true;
    }
    const laneOf = (key: string) => keyed ? key : partitionOf(key, ordered?.partitions || 1);
    return unsettled.some(({ message: other }) => {
      const isEndless = other.nature === "is always postponed" ||
        (other.nature === "always fails" && (attempts === Infinity || isInDoubt));
      // Without `outage` or `ordered`, a batch fails as a whole.
      const holdsUp = ((keyed || ordered) && laneOf(other.key) === laneOf(message.key)) ||
        (steps.includes("batch") && !outage && !ordered && other.nature === "always fails");
      return isEndless && (other === message || holdsUp);
    });
  }

  /** At the end. `unsettled` are those that a consumer has yet to deliver, or to get an answer for. */
  ended(unsettled: Account[]): void {
    for (const account of this.ledger.accounts.values()) {
      if (this.#isSettled(account) || unsettled.includes(account)) continue;
      this.ledger.fail("lost", `${account.message.id} has not run, and will not be delivered`);
    }
    if (!this.#setup.ordered) return;
    for (const [key, last] of this.#lastWritten) {
      const newest = this.#ofKey(key).findLast(({ writes }) => writes > 0)!;
      const couldRunAgain = !newest.isRemoved && !newest.hasLetter && !unsettled.includes(newest);
      if (last === newest || !couldRunAgain || last.isRemoved) continue;
      const detail = `the last write is of ${last.message.id}, and not of ${newest.message.id}`;
      this.ledger.fail("out of order", detail);
    }
  }

  /** Whether the options leave a worker no way to know that this message is healthy. */
  #mayBeBlamed(account: Account): boolean {
    const { outage, ordered, attempts } = this.#setup;
    if (account.killedRuns >= SOLO_RUNS) return true;
    const onlyCounts = !ordered && !outage?.isDown && !outage?.store;
    if (onlyCounts && account.deliveries > attempts + SOLO_RUNS) return true;
    if (outage) return !outage.isDown && account.hasWitness && account.workFailures >= attempts;
    // The server counts lost deliveries and NATS being out of reach too.
    return ordered ? account.workFailures >= attempts : account.failures > 0;
  }

  #ofKey(key: string): Account[] {
    return [...this.ledger.accounts.values()].filter(({ message }) => message.key === key);
  }

  #isDone({ writes, outputs }: Account): boolean {
    return writes > 0 && (outputs > 0 || !this.#setup.steps.includes("persist"));
  }

  #isSettled(account: Account): boolean {
    return this.#isDone(account) || account.hasLetter || account.isRemoved || account.isExcused;
  }
}

const LOSE_A_CONFIRMATION = [
  "freeze",
  "slow link",
  "cut link",
  "half-open link",
  "half-open link, then cut",
  "server restart",
  "lost confirmations",
] as const;
const LOSE_TOUCH = [...LOSE_A_CONFIRMATION, "election", "lost leaf link"] as const;
