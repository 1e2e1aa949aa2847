/**
 * The promises that nothing is lost, duplicated or out of order. Like all checks, they look from
 * outside: at what steps and the server see. Each exception quotes the manual.
 */

import type { RunnerStats } from "@msgpipe/msgpipe/jetstream";
import { LOSSES } from "../disruptions.ts";
import type { Account, Run } from "../ledger.ts";
import type { AckKind } from "../model/consumer.ts";
import type { Environment } from "../environment.ts";

/** "A worker takes about a second to notice." */
const NOTICE_MS = 2000;

export class DeliveryChecks {
  /** By key, the message whose work was done last. */
  readonly #lastWritten = new Map<string, Account>();
  #hasRedelivered = false;

  constructor(readonly environment: Environment) {}

  delivered(account: Account, deliveries: number): void {
    account.deliveries++;
    // A recreated consumer delivers it again.
    account.isAcked = false;
    this.#hasRedelivered ||= deliveries > 1;
  }

  /** Called before the run is added to its account. */
  started(run: Run): void {
    const { ledger, setup, disruptions } = this.environment;
    const { account } = run;
    const { id } = account.message;
    const last = account.runs.at(-1);
    // "After a crash or a lost ack, its side effects happen again." "A clean stop runs nothing twice."
    const isRepeat = last && (last.isActive || last.ending === "ok" || last.ending === "dropped");
    if (
      isRepeat && !disruptions.since(last.startedAt, ...LOSSES) &&
      !this.environment.mayBeHeldTwice(account)
    ) {
      ledger.fail("run twice", `${id} runs again, though nothing has gone wrong`);
    }
    this.#checkAlone(run);
    if (last || !setup.ordered || account.isRemoved) return;
    const passed = account.earlier.find((one) => !this.#isSettled(one));
    if (passed) ledger.fail("out of order", `${id} began before ${passed.message.id} was finished`);
  }

  /** A key's messages run "one at a time". Without `ordered`, that is "only the messages of one worker". */
  #checkAlone(run: Run): void {
    const { ledger, setup, workers } = this.environment;
    const key = this.environment.orderKeyOf(run.account);
    for (const { runs, name } of setup.ordered ? workers : [run.process]) {
      for (const other of runs) {
        if (!other.isActive) continue;
        if (key === undefined || key !== this.environment.orderKeyOf(other.account)) continue;
        // A frozen owner's "running messages may finish their step, and begin the next".
        if (other.wasFrozen && other.process !== run.process) continue;
        const [id, otherId] = [run, other].map(({ account }) => account.message.id);
        ledger.fail("two at once", `${id} began while ${name} runs ${otherId}`);
      }
    }
  }

  /** "An owner that cannot renew its lease aborts its work before the lease passes on." */
  checkOwners(): void {
    const owners = new Map<number, string>();
    for (const { runner, isAwake, name } of this.environment.workers) {
      for (const partition of (isAwake && runner?.stats.partitions) || []) {
        const other = owners.get(partition);
        if (other) {
          this.environment.ledger.fail("two owners", `${other} and ${name} own ${partition}`);
        }
        owners.set(partition, name);
      }
    }
  }

  /** A process has so many runs that are not aborted. */
  holds(running: number, { pending }: RunnerStats): void {
    const { ledger, setup: { concurrency, messagesInBytes = Infinity, ordered } } =
      this.environment;
    if (running > concurrency) {
      ledger.fail("beyond a bound", `${running} run at once, at concurrency ${concurrency}`);
    }
    // "A new owner starts nothing until it holds all unacked messages."
    if (ordered && this.#hasRedelivered) return;
    // A parked key counts as pending, though "a waiting key keeps no payload".
    if (this.environment.parking.lastSeq > 0) return;
    // A message that the stream has removed is held no more, though its run goes on.
    const mayBeRemoved = ledger.accounts.values().some(({ isRemoved }) => isRemoved);
    const held = pending + (mayBeRemoved ? 0 : running);
    if (held > messagesInBytes + 1) {
      const detail = `${held} are held, and ${messagesInBytes} fit in maxPendingBytes`;
      ledger.fail("beyond a bound", detail);
    }
  }

  wrote({ account, wasFrozen }: Run): void {
    // A frozen owner's run may "write after the new owner has".
    if (!wasFrozen || account.writes === 0) this.#lastWritten.set(account.message.key, account);
    account.writes++;
  }

  /** `once` has made its call. Only a process that loses touch before the write may repeat it. */
  effected(account: Account): void {
    const { ledger, disruptions } = this.environment;
    const mayRepeat = !account.hasResult && disruptions.since(account.message.atMs, ...LOSSES);
    if (++account.effects > 1 && !mayRepeat) {
      ledger.fail("effect repeated", `the call for ${account.message.id} is made again`);
    }
  }

  /** The state of `aggregate` is the ids that it has counted. */
  stateStored(ids: string[]): void {
    const { ledger } = this.environment;
    const { key } = ledger.accounts.get(ids[0])!.message;
    ledger.log(`the state of ${key} is stored, up to ${ids.at(-1)}`);
    for (const account of this.#ofKey(key)) {
      const count = ids.filter((id) => id === account.message.id).length;
      if (count > 1 || (account.isCounted && count === 0)) {
        ledger.fail("wrong total", `${account.message.id} is counted ${count} times`);
      }
      account.isCounted = count > 0;
    }
  }

  outputStored(account: Account): void {
    const { ledger, setup, disruptions } = this.environment;
    const { id, key, atMs } = account.message;
    // "Within the destination's `duplicate_window`." Past it, only a worker's memory helps.
    const isExempt = setup.duplicateWindowMs < 60_000 &&
      (account.deliveries > 1 || account.parkedCopies > 0 || disruptions.since(atMs, "contact"));
    if (++account.outputs > 1) {
      if (!isExempt) ledger.fail("output duplicated", `${id} is stored twice`);
      return;
    }
    if (!setup.ordered || account.hasDeadLetter || account.isRemoved) return;
    const later = this.#ofKey(key).find((one) => one.outputs > 0 && one.earlier.includes(account));
    if (later) ledger.fail("out of order", `${id} is stored after ${later.message.id}`);
  }

  deadLetterStored(account: Account): void {
    const { ledger } = this.environment;
    account.hasDeadLetter = true;
    if (!account.isCounted) return;
    ledger.fail("wrong total", `${account.message.id} is counted, and has a dead letter`);
  }

  /** In a recreated stream, "a late ack can settle the new message that has the same sequence". */
  ackedByMistake(account: Account): void {
    const { ledger, clock, deletedAt, disruptions } = this.environment;
    account.isExempt = clock.now - deletedAt < NOTICE_MS ||
      disruptions.since(deletedAt, "contact");
    if (account.isExempt) return;
    ledger.fail("acked unprocessed", `${account.message.id} is settled by an old message's ack`);
  }

  /** `unacked` are the others that its consumer has delivered, and has no ack for. */
  acked(account: Account, kind: AckKind, unacked: Account[]): void {
    const { ledger, setup, deletedAt } = this.environment;
    const { id } = account.message;
    // A stretch that runs again ends "with the newest", so no ack may pass an older one of its key.
    const passed = setup.ordered && unacked.find((one) => account.earlier.includes(one));
    if (passed && deletedAt < 0) {
      ledger.fail("out of order", `${id} is acked before ${passed.message.id}`);
    }
    if (account.parkedCopies === 0) this.#finished(account, kind);
  }

  /** A copy is removed from the parking stream. If it was the last one, that is the message's ack. */
  unparked(account: Account): void {
    if (--account.parkedCopies > 0 || account.isRemoved) return;
    if (!this.environment.leftToConsumers().includes(account)) this.#finished(account, "+ACK");
  }

  #finished(account: Account, kind: AckKind): void {
    const { ledger, setup } = this.environment;
    const { id } = account.message;
    account.isAcked ||= kind === "+ACK";
    if (account.hasDeadLetter || account.count("dropped") > 0) return;
    if (kind === "+ACK" && !this.#isDone(account)) {
      ledger.fail("acked unprocessed", `${id} is acked, and its pipeline never succeeded`);
    } else if (kind === "+ACK" && setup.steps.includes("aggregate") && !account.isCounted) {
      ledger.fail("wrong total", `${id} is acked, and is not counted`);
    } else if (!this.#isSettled(account)) {
      ledger.fail("lost", `${id} is terminated, and has no dead letter`);
    }
  }

  /** The server has given it up, after `max_deliver` deliveries. */
  exhausted(account: Account): void {
    // It stays "if the worker crashes during its last delivery, or cannot store the dead letter".
    account.isExempt = this.environment.disruptions.since(
      account.message.atMs,
      "dead letters",
      ...LOSSES,
    );
    if (this.#isSettled(account)) return;
    this.environment.ledger.fail(
      "lost",
      `${account.message.id} has used up max_deliver in silence`,
    );
  }

  /** At the end. `unsettled` are those that a consumer has yet to deliver, or to get an ack for. */
  ended(unsettled: Account[]): void {
    const { ledger, setup } = this.environment;
    for (const account of ledger.accounts.values()) {
      if (this.#isSettled(account) || unsettled.includes(account)) continue;
      ledger.fail("lost", `${account.message.id} has not run, and will not be delivered`);
    }
    if (!setup.ordered) return;
    for (const [key, last] of this.#lastWritten) {
      const newest = this.#ofKey(key).findLast(({ writes }) => writes > 0)!;
      const couldRunAgain = !newest.isRemoved && !newest.hasDeadLetter &&
        !unsettled.includes(newest);
      if (last === newest || !couldRunAgain || last.isRemoved) continue;
      const detail = `the last write is of ${last.message.id}, and not of ${newest.message.id}`;
      ledger.fail("out of order", detail);
    }
  }

  #ofKey(key: string): Account[] {
    return [...this.environment.ledger.accounts.values()].filter(({ message }) =>
      message.key === key
    );
  }

  #isDone({ writes, outputs }: Account): boolean {
    return writes > 0 && (outputs > 0 || !this.environment.setup.steps.includes("persist"));
  }

  #isSettled(account: Account): boolean {
    const { hasDeadLetter, isRemoved, isExempt } = account;
    return this.#isDone(account) || hasDeadLetter || isRemoved || isExempt ||
      account.count("dropped") > 0;
  }
}
