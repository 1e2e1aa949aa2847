import { Postponed } from "../../core/errors.ts";
import { type MutableMsg, scopeOf } from "../../core/mutable_msg.ts";
import { isThenable } from "../../core/run_steps.ts";
import type { Scope } from "../../core/scope.ts";
import { WaitingRoom } from "../../internal/async/waiting_room.ts";
import { isUnderTimeLimit, waitForNats } from "../../internal/nats_fault/waits.ts";
import { MAX_DELAY_MS } from "../../internal/options.ts";
import type { Grant, Permits } from "./permits.ts";

/** The messages of one key that wait for a permit. Times are those of `performance.now()`. */
export class RateLine {
  readonly #permits: Permits;
  readonly #spacingMs: number;
  readonly #staying = new WaitingRoom();
  /** Those that are postponed, rather than wait past the time in their note. */
  readonly #leaving = new WaitingRoom<number>();
  /** The question to the bucket that is under way. */
  #asking: Promise<Grant> | undefined;
  /** The messages that wait under a time limit. Each question is one of their waits for NATS. */
  readonly #limited = new Set<{ scope: Scope }>();
  /** When a message last passed, or the last that was postponed is due. */
  #busyUntil = 0;
  /** When each postponed message is due, in order. Those before `#firstAway` are back. */
  readonly #dueTimes: number[] = [];
  #firstAway = 0;

  /** `spacingMs` is the time between two messages at the limit's pace. */
  constructor(permits: Permits, spacingMs: number) {
    this.#permits = permits;
    this.#spacingMs = spacingMs;
  }

  get size(): number {
    return this.#staying.size + this.#leaving.size;
  }

  /** How many messages were postponed, and are not due yet. */
  get postponed(): number {
    this.#forgetDue(performance.now());
    return this.#dueTimes.length - this.#firstAway;
  }

  /** Whether nothing has waited or passed since that time. */
  isIdleSince(time: number): boolean {
    return this.size === 0 && !this.#asking && this.#busyUntil < time;
  }

  /** Resolves when the message may pass. Throws `Postponed` if that would be after `leaveAt`. */
  join(msg: MutableMsg, leaveAt: number | undefined): Promise<MutableMsg> {
    const turn = leaveAt === undefined ? this.#staying.join(msg) : this.#leaving.join(msg, leaveAt);
    if (isUnderTimeLimit(scopeOf(msg))) this.#noteWaits(scopeOf(msg), turn);
    this.#release();
    return turn;
  }

  /** Frees the permit of a message that has just passed. */
  giveBack(): void {
    this.#permits.giveBack();
    this.#release();
  }

  #noteWaits(scope: Scope, turn: Promise<unknown>): void {
    const waiter = { scope };
    const leave = () => this.#limited.delete(waiter);
    this.#limited.add(waiter);
    turn.then(leave, leave);
    if (this.#asking) waitForNats(scope, this.#asking);
  }

  readonly #release = (): void => {
    while (this.size > 0 && !this.#asking) {
      const grant = this.#permits.take(this.#wanted);
      if (isThenable(grant)) this.#await(grant as Promise<Grant>);
      else if (!this.#use(grant)) return;
    }
  };

  readonly #wanted = (): number => this.size;

  async #await(grant: Promise<Grant>): Promise<void> {
    this.#asking = grant;
    for (const { scope } of this.#limited) waitForNats(scope, grant);
    try {
      this.#use(await grant);
    } catch (error) {
      for (const { reject } of this.#take(Infinity)) reject(error);
    }
    this.#asking = undefined;
    this.#release();
  }

  /** Returns false if the line has to wait. */
  #use({ count, waitMs }: Grant): boolean {
    const now = performance.now();
    if (count > 0) {
      this.#busyUntil = Math.max(this.#busyUntil, now);
      for (const { msg, resolve } of this.#take(count)) resolve(msg);
      return true;
    }
    if (this.#leaving.notes.some((leaveAt) => leaveAt < now + waitMs)) {
      this.#forgetDue(now);
      // They come back one by one, at the limit's pace.
      for (const { reject } of this.#leaving.take(Infinity)) {
        this.#busyUntil = Math.max(this.#busyUntil + this.#spacingMs, now + waitMs);
        this.#dueTimes.push(this.#busyUntil);
        reject(new Postponed(Math.ceil(this.#busyUntil - now)));
      }
    }
    const wakeMs = Math.min(Math.ceil(waitMs), MAX_DELAY_MS);
    this.#staying.wakeIn(wakeMs, this.#release);
    this.#leaving.wakeIn(wakeMs, this.#release);
    return false;
  }

  #forgetDue(now: number): void {
    while (this.#dueTimes[this.#firstAway] <= now) this.#firstAway++;
    if (this.#firstAway <= this.#dueTimes.length / 2) return;
    this.#dueTimes.splice(0, this.#firstAway);
    this.#firstAway = 0;
  }

  #take(count: number) {
    const first = this.#staying.take(count);
    return this.#leaving.size === 0
      ? first
      : [...first, ...this.#leaving.take(count - first.length)];
  }
}
