import type * as js from "@nats-io/jetstream";
import type { MutableMsg } from "../../core/mutable_msg.ts";
import { isThenable, type Step } from "../../core/run_steps.ts";
import { type Backoff, backoffOf } from "../../internal/async/backoff.ts";
import type { Bucket } from "../../internal/connection.ts";
import { infoOf } from "../../internal/define_step.ts";
import {
  requireCount,
  requireDelay,
  requireFunction,
  requireMethods,
  requireOptions,
  requireThat,
} from "../../internal/options.ts";
import { isSubject, requireSubject } from "../../internal/subjects.ts";
import { requireRunnable, type RunnerOptions } from "../../run/runner.ts";
import type { JetStreamOptions } from "../manager.ts";

/** @internal */
export type ConsumerConfig = Partial<js.ConsumerConfig>;

/** When a run of failures counts as an outage, and how it is probed. */
export interface OutageOptions {
  /**
   * How many different messages must fail in a row, with no success between them.
   * @default 10
   */
  after?: number;
  /** Milliseconds between two probes. By default they double from 100 to 1,000, with jitter. */
  backoff?: Backoff;
  /**
   * Says whether a failure is the dependency's. If so, it never spends an attempt. If not, it is an
   * ordinary one. Without this, the pattern of failures has to tell.
   */
  isDown?(error: unknown, msg: MutableMsg): boolean;
  /**
   * Names the dependency that a message needs, such as a tenant or a host. Each has its own outage,
   * and the others run at full speed. It sees the message before any step.
   */
  scope?(msg: MutableMsg): string | number | undefined;
  /**
   * A NATS KV bucket that keeps each waiting message's attempts and due time, so that they outlast
   * a restart. With `ordered`, its bucket is used.
   */
  store?: Bucket;
}

/** How the processes of an ordered consumer share the work. */
export interface OrderedOptions {
  /** A NATS KV bucket, in which the processes agree on who owns each partition. */
  store: Bucket;
  /**
   * How many partitions there are. The consumer's `filter_subject` must then hold the token
   * `{partition}`. Without it, one process works and the others stand by.
   */
  partitions?: number;
  /**
   * How long a process that has crashed keeps its partitions, in milliseconds.
   * @default 10000
   */
  leaseMs?: number;
  /**
   * A subject below which the messages of a waiting key are stored, so that they hold up no other
   * key. A stream must store `<park>.>`. It needs the `key` option.
   */
  park?: string | undefined;
}

/** Options for {@linkcode consume}. */
export interface ConsumeOptions extends RunnerOptions {
  /** The stream to read. */
  stream: string;
  /** A durable pull consumer's name, or a config to create it with if it is missing. */
  consumer: string | ConsumerConfig;
  /** The subject for dead letters, or `false` to say that failed messages may be discarded. */
  deadLetter: string | false;
  /**
   * How many deliveries may fail before the message becomes a dead letter. It may be `Infinity`.
   * @default 5
   */
  attempts?: number;
  /** Milliseconds until a redelivery. By default they double from 1,000 to 30,000, with jitter. */
  backoff?: Backoff;
  /**
   * How long one message may run, in milliseconds. Past that it is aborted, and has failed.
   * @default 300000
   */
  maxWorkMs?: number;
  /**
   * What to do when `consumer` is a config that differs from the existing durable's: tell `onError`
   * once and go on, refuse to start, or update the durable.
   * @default "report"
   */
  onDrift?: "report" | "refuse" | "update";
  /**
   * How many bytes of messages may be held or on their way. One larger message is taken alone.
   * @default 33554432
   */
  maxPendingBytes?: number;
  /**
   * How many messages are held beyond those that run; 0 suits long jobs. By default it is
   * `concurrency`, or more for a fast pipeline.
   */
  prefetch?: number;
  /** Waits out a dependency that is down, in place of making a dead letter of every message. */
  outage?: boolean | OutageOptions;
  /** Keeps each `key`'s messages in stream order, across processes, retries and crashes. */
  ordered?: OrderedOptions;
  /**
   * Called when a message's dead letter is stored, or with `deadLetter: false` when it is
   * discarded. The message is terminated once this has resolved. A throw goes to `onError`.
   */
  onDeadLetter?(error: unknown, msg: MutableMsg): unknown;
  /** The client's JetStream options, such as `domain`. */
  jetstream?: JetStreamOptions;
}

/** Each partition is a consumer, and a place in one entry of the bucket. */
const MAX_PARTITIONS = 1024;

/** The options, checked and with their defaults. */
export interface Settings extends ConsumeOptions {
  outage:
    | Pick<OutageOptions, "isDown" | "scope" | "store"> & {
      after: number;
      backoff(probe: number): number;
    }
    | undefined;
  /** Whether the worker keeps a failed message and counts its attempts, or the server does. */
  retriesLocally: boolean;
  ordered: OrderedOptions & { leaseMs: number } | undefined;
  attempts: number;
  maxWorkMs: number;
  maxPendingBytes: number;
  backoff(attempt: number): number;
}

/** Refuses options that could not work, and fills in the defaults. */
export function settingsOf(pipeline: unknown, options: ConsumeOptions): Settings {
  requireRunnable("consume", pipeline, options, [
    "stream",
    "consumer",
    "deadLetter",
    "attempts",
    "backoff",
    "maxWorkMs",
    "onDrift",
    "maxPendingBytes",
    "prefetch",
    "outage",
    "ordered",
    "onDeadLetter",
    "jetstream",
  ]);
  const { deadLetter, attempts = 5, maxWorkMs = 300_000, onDrift = "report" } = options;
  const { maxPendingBytes = 32 * 1024 * 1024 } = options;
  requireThat(
    deadLetter === false || isSubject(deadLetter),
    "consume: deadLetter",
    "a subject with no wildcard, or false to discard failed messages",
    deadLetter,
  );
  if (attempts !== Infinity) requireCount("consume: attempts", attempts);
  if (options.prefetch !== undefined) requireCount("consume: prefetch", options.prefetch, 0);
  requireDelay("consume: maxWorkMs", maxWorkMs);
  requireCount("consume: maxPendingBytes", maxPendingBytes);
  requireThat(
    ["report", "refuse", "update"].includes(onDrift),
    "consume: onDrift",
    `"report", "refuse" or "update"`,
    onDrift,
  );
  if (options.onDeadLetter !== undefined) {
    requireFunction("consume: onDeadLetter", options.onDeadLetter);
  }
  const backoff = backoffOf("consume", options.backoff, 1000);
  const [outage, ordered] = [outageOf(options.outage), orderedOf(options)];
  const unserved = ordered ? undefined : stepThatNeedsOrdered(pipeline as Step);
  if (unserved) {
    throw new TypeError(
      `consume: ${unserved.name} needs the ordered option, to count each message once; ` +
        "add ordered: { store }",
    );
  }
  const onDeadLetter = options.onDeadLetter?.bind(options);
  const defaults = { attempts, maxWorkMs, onDrift, maxPendingBytes, backoff, onDeadLetter };
  return { ...options, ...defaults, outage, ordered, retriesLocally: !!(outage || ordered) };
}

function stepThatNeedsOrdered(step: Step): Step | undefined {
  const { needsOrdered, children = [] } = infoOf(step);
  if (needsOrdered) return step;
  return children.map((child) => stepThatNeedsOrdered(child.step)).find(Boolean);
}

function outageOf(given: ConsumeOptions["outage"]): Settings["outage"] {
  if (given === undefined || given === false) return undefined;
  const options = given === true ? {} : given;
  requireOptions("consume: outage", options, ["after", "backoff", "isDown", "scope", "store"]);
  const { after = 10, isDown, scope, store } = options;
  requireCount("consume: outage.after", after);
  if (isDown !== undefined) requireFunction("consume: outage.isDown", isDown);
  if (scope !== undefined) requireFunction("consume: outage.scope", scope);
  if (store !== undefined) {
    requireMethods("consume: outage.store", store, "get", "create", "update");
  }
  return {
    after,
    backoff: backoffOf("consume: outage", options.backoff, 100, 1000),
    isDown: isDown &&
      ((error, msg) => withoutParts(error).some((one) => answerOf(options.isDown!(one, msg)))),
    scope: scope?.bind(options),
    store,
  };
}

/** The error, and what the step threw if `each` has wrapped that to name a part. */
function withoutParts(error: unknown): unknown[] {
  const isPartError = error instanceof Error && "part" in error && "line" in error;
  return isPartError && "cause" in error ? [error, ...withoutParts(error.cause)] : [error];
}

/** A promise would count as true, and every bad message would be kept for good. */
function answerOf(answer: unknown): boolean {
  if (isThenable(answer)) answer.then(undefined, () => {});
  requireThat(!isThenable(answer), "the result of outage.isDown", "true or false", answer);
  return !!answer;
}

function orderedOf({ ordered: options, key }: ConsumeOptions): Settings["ordered"] {
  if (options === undefined) return undefined;
  requireOptions("consume: ordered", options, ["store", "partitions", "leaseMs", "park"]);
  const { store, partitions, leaseMs = 10_000, park } = options;
  requireMethods("consume: ordered.store", store, "get", "create", "update", "put");
  requireDelay("consume: ordered.leaseMs", leaseMs, 500);
  if (partitions !== undefined) {
    requireCount("consume: ordered.partitions", partitions);
    const right = `at most ${MAX_PARTITIONS}`;
    requireThat(partitions <= MAX_PARTITIONS, "consume: ordered.partitions", right, partitions);
  }
  if (park !== undefined) requireSubject("consume: ordered.park", park);
  if (park !== undefined && !key) {
    throw new TypeError("consume: ordered.park needs the key option, to tell one key from another");
  }
  return { store, partitions, leaseMs, park };
}
