import type { Scheduler } from "../../run/scheduler.ts";
import type { BlockedLoop } from "./blocked_loop.ts";
import type { AckKind } from "./delivery.ts";
import type { DeliveryJob } from "./delivery_job.ts";
import type { Histories } from "./histories.ts";
import type { Outage } from "./outage.ts";
import type { ConsumerHost, PullConsumer } from "./pull/pull_consumer.ts";

/** What the parts of one worker share. */
export interface WorkerParts extends ConsumerHost {
  readonly scheduler: Scheduler<DeliveryJob>;
  /** With `ordered` or `outage.store`. */
  readonly histories: Histories | undefined;
  readonly blockedLoop: BlockedLoop;
  readonly outage: Outage | undefined;
  /** How many messages the consumer may ask for now, as far as the whole runner is concerned. */
  roomIn(consumer: PullConsumer): number;
  /** Hands a delivery's job to the scheduler. */
  submit(job: DeliveryJob): void;
}

/** Where a worker's deliveries come from: a consumer that is shared, or partitions that it owns. */
export interface DeliverySource {
  readonly consumers: readonly PullConsumer[];
  /** Whether it can get no messages, for a reason that it has reported. */
  readonly stalled: boolean;
  /** Tells the server, now or in its turn, that the job's message is finished. */
  finish(job: DeliveryJob, kind: AckKind): void;
  /** A job was not run, or not to its end: at a stop, or if its isolated run could not begin. */
  abandon(job: DeliveryJob): unknown;
  /** Whether it takes a job's message for itself, in place of the scheduler. */
  takes?(job: DeliveryJob): boolean;
  /** Whether a job that has its turn must wait until the source wakes it. */
  holdsBack?(job: DeliveryJob): boolean;
  /** Asked as a job is about to start. With `false`, the source must submit or nak it later. */
  mayStart?(job: DeliveryJob): boolean;
  reconnected(): void;
  paused(paused: boolean): void;
  /**
   * Takes no more. Resolves when all that was on its way has been submitted or nakked. Partitions
   * are handed over here, so under `ordered` it also waits for the running jobs.
   */
  halt(): Promise<unknown>;
  /** Ends its pulls and timers. Jobs that are still unfinished come to `abandon` after this. */
  close(): unknown;
}
