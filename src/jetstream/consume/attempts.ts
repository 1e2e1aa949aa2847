/**
 * The record of a message's attempts, and every rule that decides from it: what counts as an
 * attempt, what follows a failure, and when a message is taken for a poison message. All is pure.
 */

/** So many isolated runs must never end before a message is taken to crash its workers. */
export const ISOLATED_RUNS = 3;

/** The least wait of a message that is past its attempts, and may not be at fault. */
const IN_DOUBT_MS = 250;

/** A message's wait for its next run. Times are Unix milliseconds. */
export interface Wait {
  /** When it first failed or was postponed. */
  readonly since: number;
  readonly dueAt: number;
  /** The length of this wait. However wrong a clock is, the message waits no longer. */
  readonly ms: number;
  /** The text of its last error. */
  readonly error: string;
}

/** The part of the record that a bucket keeps for other workers. */
export interface StoredAttempts {
  /** The server's count of deliveries. */
  readonly deliveries: number;
  /** How many of those ended with no failure and no crash, as at a clean stop. */
  readonly uncounted: number;
  /** The attempts that it has spent in local retries. */
  readonly failures: number;
  /** Its failures that spent no attempt. They lengthen the backoff too. */
  readonly waits: number;
  /** How many isolated runs in a row began and never ended. */
  readonly crashes?: number | undefined;
  readonly wait?: Wait | undefined;
}

/** All that a worker knows of a message's attempts. */
export interface Attempts extends StoredAttempts {
  /** When it first failed by what may be its own fault, by the outage detector's clock. */
  readonly failedAt?: number | undefined;
  /** Whether it was nakked once in place of a dead letter, to see if it is still unacked. */
  readonly wasVerified?: boolean | undefined;
  /** If set, it is not run again, and becomes a dead letter with this error. */
  readonly givenUp?: { error: unknown } | undefined;
  /** The error of a dead letter that could not be stored. */
  readonly deadLetterError?: unknown;
}

/** Most messages never need another record, so they share this one. */
const FIRST_DELIVERY: Attempts = { deliveries: 1, uncounted: 0, failures: 0, waits: 0 };

/** The record of a delivery that has just arrived, after what this worker knew of the message. */
export function arrived(deliveries: number, earlier?: Attempts): Attempts {
  if (earlier) return { ...earlier, deliveries, givenUp: undefined };
  return deliveries === 1 ? FIRST_DELIVERY : { ...FIRST_DELIVERY, deliveries };
}

/** Adds what the bucket has. Either side may be ahead, since short retries are not stored. */
export function merged(own: Attempts, stored: StoredAttempts): Attempts {
  const startOf = (wait: Wait | undefined) => wait ? wait.dueAt - wait.ms : 0;
  return {
    ...own,
    uncounted: Math.max(own.uncounted, stored.uncounted),
    failures: Math.max(own.failures, stored.failures),
    waits: Math.max(own.waits, stored.waits),
    crashes: stored.crashes,
    wait: startOf(stored.wait) > startOf(own.wait) ? stored.wait : own.wait,
  };
}

/** The delivery ends with no failure and no crash, so it is no attempt. */
export function notCounted<A extends StoredAttempts>(attempts: A): A {
  return { ...attempts, uncounted: attempts.uncounted + 1 };
}

/** The server has delivered the message again while it is held here. That is no attempt. */
export function deliveredAgain(attempts: Attempts, deliveries: number): Attempts {
  // A consumer that was reset counts from 1 again.
  return { ...attempts, deliveries, uncounted: Math.min(attempts.uncounted + 1, deliveries - 1) };
}

/**
 * The record of a parked message. Its deliveries before it was parked say nothing of whether it
 * crashes a worker. Were it unacked, the server would deliver it once more after each crash.
 */
export function whileParked(attempts: Attempts, ownerCrashes = 0): Attempts {
  return { ...attempts, deliveries: 1 + ownerCrashes, uncounted: 0 };
}

/** An isolated run counts as a crash from its start, since a crash could not be recorded. */
export function isolatedRunBegun(attempts: Attempts): Attempts {
  return { ...attempts, crashes: (attempts.crashes ?? 0) + 1 };
}

/** It has ended, so the message has crashed no worker this time. */
export function isolatedRunEnded<A extends StoredAttempts>(attempts: A): A {
  return { ...attempts, crashes: 0 };
}

/** Gives back attempts whose failures have turned out to be the start of an outage. */
export function refunded(attempts: Attempts, count: number): Attempts {
  return { ...attempts, failures: attempts.failures - count };
}

/** Which attempt a delivery is, by the server's count. The first is 1. */
export function attemptOf({ deliveries, uncounted }: Attempts): number {
  return deliveries - uncounted;
}

/** Which attempt the message's next run is. */
export function nextAttempt(attempts: Attempts, retriesLocally: boolean): number {
  return retriesLocally ? attempts.failures + 1 : attemptOf(attempts);
}

/** Whether the server will never deliver the message again. */
export function isLastDelivery({ deliveries }: Attempts, maxDeliver: number): boolean {
  return deliveries >= maxDeliver;
}

/**
 * Whether a message of a shared consumer must become a dead letter without running. If its last
 * delivery ran, a stop or a crash would leave it in its stream for good, with no dead letter. A
 * first delivery does run, or a `max_deliver` that is lowered to 1 would let nothing run.
 */
export function isUsedUp(attempts: Attempts, isRedelivery: boolean, maxDeliver: number): boolean {
  return isRedelivery && isLastDelivery(attempts, maxDeliver);
}

/**
 * What caused a failure.
 * - `final`: the message, and no retry can help.
 * - `message`: the message. It spends an attempt, and the last one ends in a dead letter.
 * - `unknown`: the message or its dependency. It spends an attempt unless an outage is on, and
 *   never ends in a dead letter.
 * - `infrastructure`: NATS or a dependency. It spends none.
 */
export type Cause = "final" | "message" | "unknown" | "infrastructure";

/** What is known of one failure. */
export interface Facts {
  /** The message was rejected, or is given up. */
  isFinal: boolean;
  natsIsUnreachable: boolean;
  /** Whether the dependency is down, or `undefined` if nothing says. It is `false` without `outage`. */
  isDown: boolean | undefined;
  /** Whether other messages have succeeded between `failedAt` and this run. */
  othersSucceed: boolean;
}

export function causeOf({ isFinal, natsIsUnreachable, isDown, othersSucceed }: Facts): Cause {
  if (isFinal) return "final";
  if (natsIsUnreachable || isDown) return "infrastructure";
  return isDown === false || othersSucceed ? "message" : "unknown";
}

/** Counts a failure that is retried locally. `now` is by the outage detector's clock. */
export function counted(
  attempts: Attempts,
  cause: Cause,
  inOutage: boolean,
  now?: number,
): Attempts {
  const { failures, waits, failedAt = now } = attempts;
  // Other messages' successes speak against it only from the first failure that may be its own.
  if (cause === "infrastructure") return { ...attempts, waits: waits + 1 };
  if (cause === "unknown" && inOutage) return { ...attempts, failedAt, waits: waits + 1 };
  return { ...attempts, failedAt, failures: failures + 1 };
}

/** All else that a decision depends on. */
export interface Circumstances {
  /** The `attempts` option. */
  limit: number;
  /** Whether the worker keeps a failed message and counts its attempts, or the server does. */
  retriesLocally: boolean;
  /** The consumer's `max_deliver`, or `Infinity`. */
  maxDeliver: number;
  /** Whether the message's dependency is in an outage. */
  inOutage: boolean;
  /** Whether it has missed an ack deadline, so that another worker may have finished it. */
  mayBeFinished: boolean;
  backoffMs(attempt: number): number;
}

/**
 * - `retry`: locally or through the server.
 * - `keep`: as `retry`, though its attempts are spent, because it may not be at fault.
 * - `nak`: back to the server, without counting an attempt.
 * - `verify`: as `nak`. It comes again only if no other worker has finished it.
 */
export type Decision =
  | { action: "retry" | "keep"; delayMs: number }
  | { action: "nak" | "verify" | "dead letter" };

/** What becomes of a delivery whose run has failed. A local failure is in `attempts` already. */
export function decide(attempts: Attempts, cause: Cause, given: Circumstances): Decision {
  // The last of max_deliver is kept for writing the dead letter.
  const isLastRun = attempts.deliveries >= given.maxDeliver - 1;
  const mayBeFinished = given.mayBeFinished && !isLastRun;
  const giveUp: Decision = {
    action: mayBeFinished && !attempts.wasVerified ? "verify" : "dead letter",
  };
  if (cause === "final") return giveUp;

  if (!given.retriesLocally) {
    if (isLastRun) return giveUp;
    if (cause === "infrastructure") return { action: "nak" };
    if (attemptOf(attempts) >= given.limit) return giveUp;
    return { action: "retry", delayMs: given.backoffMs(attemptOf(attempts)) };
  }

  const { failures, waits } = attempts;
  if (cause === "message" && failures >= given.limit) return giveUp;
  // The outage says when it runs again.
  if (given.inOutage) return { action: "retry", delayMs: 0 };
  if (cause === "infrastructure") return { action: "retry", delayMs: given.backoffMs(waits) };
  const delayMs = given.backoffMs(failures);
  if (failures < given.limit) return { action: "retry", delayMs };
  // If another worker has finished it, it would be kept for ever, and its key with it.
  if (mayBeFinished) return { action: "nak" };
  return { action: "keep", delayMs: Math.max(delayMs, IN_DOUBT_MS) };
}

/**
 * Whether a message that has just arrived may be crashing its workers. A crash raises the delivery
 * count of all that a worker held, so a message past its attempts is only `suspected`, and is run
 * in isolation. It is `poison` once `ISOLATED_RUNS` such runs have never ended. A bucket records
 * those; without one, the delivery count has to suggest it.
 */
export function suspicionOf(
  attempts: Attempts,
  limit: number,
  hasBucket: boolean,
): "none" | "suspected" | "poison" {
  const excess = attemptOf(attempts) - limit;
  if (excess <= 0) return "none";
  const crashes = hasBucket ? attempts.crashes ?? 0 : excess - 1;
  return crashes < ISOLATED_RUNS ? "suspected" : "poison";
}
