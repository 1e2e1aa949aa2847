import type * as js from "@nats-io/jetstream";
import type { Backoff } from "../../internal/async/backoff.ts";
import type { RunnerOptions } from "../../run/runner.ts";
import type { JetStreamOptions } from "../manager.ts";

/** @internal */
export type ConsumerConfig = Partial<js.ConsumerConfig>;

/** Options for {@linkcode consume}. */
export interface ConsumeOptions extends RunnerOptions {
  /** The stream to read. */
  stream: string;
  /** A durable pull consumer's name, or a config to create it with if it is missing. */
  consumer: string | ConsumerConfig;
  /** The subject for dead letters, or `false` to say that failed messages may be discarded. */
  deadLetter: string | false;
  /**
   * How many deliveries may fail before the message becomes a dead letter.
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
  /** The client's JetStream options, such as `domain`. */
  jetstream?: JetStreamOptions;
}
