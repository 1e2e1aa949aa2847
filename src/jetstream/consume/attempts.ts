/** What is known of a delivery's attempts, and the rules that decide from it. All is pure. */

import { Rejected } from "../../core/errors.ts";

/** The least wait of a message that is past its attempts while an outage is still in question. */
const IN_DOUBT_MS = 250;

/** What a worker remembers of a message from one delivery to the next. */
export interface Remembered {
  /** The server's count of deliveries. */
  deliveries: number;
  /** How many of those ended through no fault of the message. They spend no attempt. */
  excused: number;
  /** When it last failed, by the count of the outage detector. */
  failedAt?: number | undefined;
  /** The error that its dead letter was to carry, if that could not be stored. */
  letterError?: unknown;
}

/** One delivery's record. Only the functions below make one. */
export interface Attempts extends Readonly<Remembered> {
  /** The attempts that it has spent while it was held, where failures are retried in place. */
  readonly failures: number;
  /** Whether it has failed again after another message had succeeded. */
  readonly failsAlone: boolean;
  /** If set, it is to become a dead letter with this error, and is not run again. */
  readonly condemned?: { error: unknown } | undefined;
}

/** The record of a delivery that has just arrived. */
export function arrived(deliveries: number, earlier?: Remembered): Attempts {
  const { excused = 0, failedAt, letterError } = earlier ?? {};
  return { deliveries, excused, failedAt, letterError, failures: 0, failsAlone: false };
}

/** Takes over what was counted in place before the same message was handed back. */
export function continued(attempts: Attempts, earlier: Attempts): Attempts {
  const { failures, failsAlone, condemned } = earlier;
  return { ...attempts, failures, failsAlone, condemned };
}

/** Spends attempts in place. A negative `count` gives them back. */
export function spend(attempts: Attempts, count: number): Attempts {
  return { ...attempts, failures: attempts.failures + count };
}

/** Notes a failure at `now`. `successAt` is the latest start of any run that succeeded. */
export function noteFailure(attempts: Attempts, now: number, successAt: number): Attempts {
  const failsAlone = attempts.failsAlone || successAt > (attempts.failedAt ?? Infinity);
  return { ...attempts, failedAt: now, failsAlone };
}

export function condemn(attempts: Attempts, error: unknown): Attempts {
  return { ...attempts, condemned: { error } };
}

/** Which attempt a delivery is, by the server's count. The first is 1. */
export function attemptOf({ deliveries, excused }: Attempts): number {
  return deliveries - excused;
}

/** Whose fault a failure is. Only one that is `unknown` spends an attempt. */
export type Blame = "message" | "connection" | "unknown";

export function blameFor(attempts: Attempts, error: unknown, isConnected: boolean): Blame {
  if (error instanceof Rejected || attempts.condemned) return "message";
  return isConnected ? "unknown" : "connection";
}

/** All else that a decision depends on. */
export interface World {
  /** The `attempts` option. */
  limit: number;
  /** Whether the worker keeps a failed message and counts its attempts, or the server does. */
  retriesInPlace: boolean;
  /** The consumer's `max_deliver`, or `Infinity`. */
  maxDeliver: number;
  inOutage: boolean;
  /** Whether other messages are about to show if an outage is beginning. */
  othersWillTell(): boolean;
  backoffMs(attempt: number): number;
}

/** A `retry` is in place or through the server. After `hand back`, the delivery is excused. */
export type Decision =
  | { action: "retry"; delayMs: number }
  | { action: "hand back" }
  | { action: "dead letter" };

/** What becomes of a delivery whose run has failed. A failure in place is in `attempts` already. */
export function decide(attempts: Attempts, blame: Blame, world: World): Decision {
  if (blame === "message") return { action: "dead letter" };
  return (world.retriesInPlace ? decideInPlace : decideOnServer)(attempts, blame, world);
}

function decideOnServer(attempts: Attempts, blame: Blame, world: World): Decision {
  // The server makes no more deliveries than max_deliver, whatever they were spent on.
  if (attempts.deliveries >= world.maxDeliver - 1) return { action: "dead letter" };
  if (blame === "connection") return { action: "hand back" };
  if (attemptOf(attempts) >= world.limit) return { action: "dead letter" };
  return { action: "retry", delayMs: world.backoffMs(attemptOf(attempts)) };
}

function decideInPlace({ failures, failsAlone }: Attempts, blame: Blame, world: World): Decision {
  if (blame === "connection") return { action: "retry", delayMs: world.backoffMs(1) };
  if (world.inOutage) return { action: "retry", delayMs: 0 };
  if (failures < world.limit) return { action: "retry", delayMs: world.backoffMs(failures) };
  if (failsAlone || !world.othersWillTell()) return { action: "dead letter" };
  return { action: "retry", delayMs: Math.max(world.backoffMs(failures), IN_DOUBT_MS) };
}
