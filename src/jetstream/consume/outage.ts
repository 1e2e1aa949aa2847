import { messageOf } from "../../internal/text/show.ts";
import type { Scheduler } from "../../run/scheduler.ts";
import type { Delivery } from "./delivery.ts";
import type { DeliveryJob } from "./delivery_job.ts";
import { type Feed, MAX_WAITING } from "./feed.ts";
import type { Settings } from "./options.ts";

type Probing = NonNullable<Settings["outage"]>;

/** How long a run of failures waits for its next message, before its members count as bad. */
const NEXT_MESSAGE_MS = 2000;

const isUntried = (job: DeliveryJob) => job.delivery.failedAt === undefined;

/**
 * Tells a dependency that is down from messages that are bad, and waits the first kind out.
 *
 * Failures spend attempts as usual until `after` different messages have failed in a row. Then
 * those attempts are given back, and one message runs at a time, as a probe, until one succeeds.
 * Probes prefer a message that has not failed, so a run of bad messages is passed in the end.
 */
export class Outage {
  readonly #options: Probing;
  readonly #scheduler: Scheduler<DeliveryJob>;
  /** Counts starts and failures, to tell which came first. */
  #clock = 0;
  /** The latest start of a run that succeeded. */
  #successStartedAt = 0;
  /** Since the last success: the attempts that each delivery has spent, and how many are new to it. */
  readonly #spent = new Map<Delivery, number>();
  #inARow = 0;
  #grewAt = 0;

  /** When the outage began; 0 if there is none. */
  #beganAt = 0;
  #probes = 0;
  #probe: DeliveryJob | undefined;
  /** Set while it is too early for the next probe. */
  #timer: ReturnType<typeof setTimeout> | undefined;
  #probing = false;
  #mayPull = false;
  /** Deliveries whose payloads were freed to make room. They are handed back at the end. */
  readonly #emptied: Delivery[] = [];

  constructor(options: Probing, scheduler: Scheduler<DeliveryJob>) {
    this.#options = options;
    this.#scheduler = scheduler;
    scheduler.show({ outage: false });
  }

  get active(): boolean {
    return this.#beganAt > 0;
  }

  started(job: DeliveryJob): void {
    job.startedAt = ++this.#clock;
  }

  succeeded({ startedAt }: DeliveryJob): void {
    this.#successStartedAt = Math.max(this.#successStartedAt, startedAt);
    if (this.#spent.size > 0) this.#spent.clear();
    this.#inARow = 0;
    // Work that began before the outage says nothing of whether it is over.
    if (this.active && startedAt > this.#beganAt) this.#end();
  }

  /** Counts a transient failure, and spends one of the delivery's attempts unless in an outage. */
  failed(job: DeliveryJob, error: unknown): void {
    const { delivery } = job;
    delivery.failsAlone ||= this.#successStartedAt > (delivery.failedAt ?? Infinity);
    delivery.failedAt = ++this.#clock;
    if (this.active) return;
    const spent = this.#spent.get(delivery) ?? 0;
    delivery.failures++;
    this.#spent.set(delivery, spent + 1);
    if (spent > 0 || delivery.failsAlone) return;
    this.#grewAt = performance.now();
    if (++this.#inARow >= this.#options.after) this.#begin(error);
  }

  /** The delivery has become a dead letter. */
  forget(delivery: Delivery): void {
    this.#spent.delete(delivery);
  }

  /** Whether other messages are about to show if this one's failures are its own fault. */
  isUndecided({ failsAlone, msg }: Delivery): boolean {
    if (failsAlone) return false;
    // Those that the server has yet to deliver may be out of reach, so they get a limited time.
    const moreAreComing = msg.info.pending > 0 &&
      performance.now() - this.#grewAt < NEXT_MESSAGE_MS;
    return moreAreComing ||
      !!this.#scheduler.findReady(isUntried) ||
      [...this.#scheduler.executor.running].some(isUntried);
  }

  /** In an outage: 1 if the next probe needs a message, or else 0. */
  wanted(feed: Feed): number {
    const hasRoom = feed.held.size < MAX_WAITING;
    return this.#mayPull && hasRoom && !this.#scheduler.findReady(isUntried) ? 1 : 0;
  }

  received(): void {
    this.#mayPull = false;
  }

  /** Starts a probe if it is time for one. */
  probe(): void {
    // A probe that ends at once leads back here, and the loop below then goes on.
    if (this.#probing) return;
    this.#probing = true;
    while (this.#isTimeToProbe()) {
      this.#mayPull = true;
      this.#probe = this.#scheduler.findReady(isUntried) ?? this.#scheduler.findReady(() => true);
      if (!this.#probe) break;
      this.#scheduler.startOne(this.#probe);
    }
    this.#probing = false;
  }

  /** A probe that failed or was postponed is followed by a rest; one dropped or rejected is not. */
  #isTimeToProbe(): boolean {
    const last = this.#probe;
    if (!this.active || this.#timer || (last && last.state !== "done")) return false;
    this.#probe = undefined;
    if (last?.delivery.state === "held") this.#rest();
    return !this.#timer && !this.#scheduler.paused;
  }

  /** When failed messages fill `maxPendingBytes`, frees one's payload so that a new one can come. */
  makeRoomIn(feed: Feed): void {
    if (!this.active || !feed.puller.isShortOfBytes || this.wanted(feed) === 0) return;
    const oldest = this.#scheduler.findReady(({ key }) => key === undefined);
    if (!oldest || !this.#scheduler.findReady((job) => job !== oldest)) return;
    this.#scheduler.withdraw((job) => job === oldest);
    feed.dropPayload(oldest.delivery);
    this.#emptied.push(oldest.delivery);
  }

  /** Leaves the outage with no report, as when a process has handed on all its partitions. */
  reset(): void {
    this.close();
    this.#inARow = 0;
    this.#scheduler.suspended = false;
    this.#scheduler.show({ outage: false });
  }

  close(): void {
    this.#beganAt = 0;
    clearTimeout(this.#timer);
    this.#timer = this.#probe = undefined;
    for (const delivery of this.#emptied.splice(0)) delivery.handBack();
  }

  #begin(cause: unknown): void {
    for (const [delivery, spent] of this.#spent) delivery.failures -= spent;
    this.#spent.clear();
    this.#beganAt = ++this.#clock;
    this.#probes = 0;
    this.#scheduler.suspended = true;
    this.#scheduler.show({ outage: true });
    this.#rest();
    const text = `an outage has begun: ${this.#inARow} messages failed in a row, so one is tried ` +
      `at a time until one succeeds. The last error: ${messageOf(cause)}`;
    this.#scheduler.report(Object.assign(new Error(text, { cause }), { code: "OUTAGE_BEGAN" }));
  }

  #end(): void {
    this.reset();
    const text = "the outage is over, and the runner is back at full speed";
    this.#scheduler.report(Object.assign(new Error(text), { code: "OUTAGE_ENDED" }));
  }

  #rest(): void {
    let ms = 1000;
    try {
      ms = this.#options.backoff(++this.#probes);
    } catch (error) {
      this.#scheduler.report(error);
    }
    this.#timer = setTimeout(() => {
      this.#timer = undefined;
      this.#scheduler.pump();
    }, ms);
  }
}
