/** What is known of a delivery's attempts, and the rules that decide from it. All is pure. */

/** The least wait of a message that is past its attempts, and may not be at fault. */
const IN_DOUBT_MS = 250;

/** What a worker remembers of a message from one delivery to the next. */
export interface Remembered {
  /** The server's count of deliveries. */
  deliveries: number;
  /** How many of those ended through no fault of the message. They spend no attempt. */
  excused: number;
  /** The attempts that it has spent while it was held, where failures are retried in place. */
  failures: number;
  /** When it first failed by what may be its own fault, by the count of the outage detector. */
  failedAt?: number | undefined;
  /** Whether it has been handed back once in place of a dead letter, to see if it is still unacked. */
  wasVerified?: boolean | undefined;
  /** The error that its dead letter was to carry, if that could not be stored. */
  letterError?: unknown;
}

/** One delivery's record. Only the functions below make one. */
export interface Attempts extends Readonly<Remembered> {
  /** Its failures that spent no attempt. They lengthen the wait for the next run too. */
  readonly waits: number;
  /** If set, it is to become a dead letter with this error, and is not run again. */
  readonly condemned?: { error: unknown } | undefined;
}

/** The record of a delivery that has just arrived. */
export function arrived(deliveries: number, earlier?: Remembered): Attempts {
  const { excused = 0, failures = 0, failedAt, wasVerified, letterError } = earlier ?? {};
  return { deliveries, excused, failures, failedAt, wasVerified, letterError, waits: 0 };
}

/** Gives back attempts that were spent in place. */
export function refund(attempts: Attempts, count: number): Attempts {
  return { ...attempts, failures: attempts.failures - count };
}

export function condemn(attempts: Attempts, error: unknown): Attempts {
  return { ...attempts, condemned: { error } };
}

export function verified(attempts: Attempts): Attempts {
  return { ...attempts, wasVerified: true };
}

/** Which attempt a delivery is, by the server's count. The first is 1. */
export function attemptOf({ deliveries, excused }: Attempts): number {
  return deliveries - excused;
}

/**
 * Whose fault a failure is.
 * - `final`: the message's, and no retry can mend it.
 * - `message`: the message's. It spends an attempt, and the last one ends in a dead letter.
 * - `unknown`: either's. It spends an attempt, but never ends in a dead letter.
 * - `world`: that of NATS or of a dependency. It spends none.
 */
export type Blame = "final" | "message" | "unknown" | "world";

/** What is known of one failure. */
export interface Facts {
  /** The message was rejected, or is condemned. */
  isFinal: boolean;
  natsIsOutOfReach: boolean;
  /** Whether the dependency is down, or `undefined` if nothing says. It is `false` without `outage`. */
  isDown: boolean | undefined;
  /** Whether other messages have succeeded between `failedAt` and this run. */
  othersSucceed: boolean;
}

export function blameFor({ isFinal, natsIsOutOfReach, isDown, othersSucceed }: Facts): Blame {
  if (isFinal) return "final";
  if (natsIsOutOfReach || isDown) return "world";
  return isDown === false || othersSucceed ? "message" : "unknown";
}

/** Counts a failure that is retried in place. `now` is the count of the outage detector. */
export function counted(attempts: Attempts, blame: Blame, now?: number): Attempts {
  const failedAt = attempts.failedAt ?? now;
  if (blame === "world") return { ...attempts, failedAt, waits: attempts.waits + 1 };
  return { ...attempts, failedAt, failures: attempts.failures + 1 };
}

/** All else that a decision depends on. */
export interface World {
  /** The `attempts` option. */
  limit: number;
  /** Whether the worker keeps a failed message and counts its attempts, or the server does. */
  retriesInPlace: boolean;
  /** The consumer's `max_deliver`, or `Infinity`. */
  maxDeliver: number;
  /** Whether the message's dependency is in an outage. */
  inOutage: boolean;
  /** Whether its keep-alives were cut off for so long that another worker may have finished it. */
  mayBeFinished: boolean;
  backoffMs(attempt: number): number;
}

/**
 * - `retry`: in place or through the server.
 * - `keep`: as `retry`, though its attempts are spent, because it may not be at fault.
 * - `hand back`: the delivery is excused.
 * - `verify`: as `hand back`. It comes again only if no other worker has finished it.
 */
export type Decision =
  | { action: "retry" | "keep"; delayMs: number }
  | { action: "hand back" | "verify" | "dead letter" };

/** What becomes of a delivery whose run has failed. A failure in place is in `attempts` already. */
export function decide(attempts: Attempts, blame: Blame, world: World): Decision {
  // The server makes no more deliveries than max_deliver, whatever they were spent on.
  const isLastDelivery = attempts.deliveries >= world.maxDeliver - 1;
  const mustVerify = world.mayBeFinished && !attempts.wasVerified && !isLastDelivery;
  const giveUp: Decision = { action: mustVerify ? "verify" : "dead letter" };
  if (blame === "final") return giveUp;
  if (world.retriesInPlace) {
    const decision = decideInPlace(attempts, blame, world) ?? giveUp;
    // If another worker has finished it, it would be kept for ever, and its key with it.
    const mayBeStale = decision.action === "keep" && world.mayBeFinished && !isLastDelivery;
    return mayBeStale ? { action: "hand back" } : decision;
  }
  if (isLastDelivery) return giveUp;
  if (blame === "world") return { action: "hand back" };
  if (attemptOf(attempts) >= world.limit) return giveUp;
  return { action: "retry", delayMs: world.backoffMs(attemptOf(attempts)) };
}

/** Returns `undefined` to give the message up. */
function decideInPlace(attempts: Attempts, blame: Blame, world: World): Decision | undefined {
  const { failures, waits } = attempts;
  if (blame === "message" && failures >= world.limit) return undefined;
  // The outage says when it runs again.
  if (world.inOutage) return { action: "retry", delayMs: 0 };
  const delayMs = world.backoffMs(blame === "world" ? waits : failures);
  if (blame === "world" || failures < world.limit) return { action: "retry", delayMs };
  return { action: "keep", delayMs: Math.max(delayMs, IN_DOUBT_MS) };
}
