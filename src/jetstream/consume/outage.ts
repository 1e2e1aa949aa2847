import { messageOf } from "../../internal/text/show.ts";
import type { Scheduler } from "../../run/scheduler.ts";
import { noteFailure, spend } from "./attempts.ts";
import type { Delivery } from "./delivery.ts";
import type { DeliveryJob } from "./delivery_job.ts";
import { type Feed, MAX_WAITING } from "./feed.ts";
import type { Settings } from "./options.ts";

type Probing = NonNullable<Settings["outage"]>;

/** The failures since the last success. */
interface Streak {
  /** The attempts that each delivery has spent in it. */
  readonly spent: Map<Delivery, number>;
  /** How many different messages have failed, and when the last of them first did. */
  length: number;
  grewAt: number;
}

/** What lasts for one outage. */
interface Down {
  readonly beganAt: number;
  rests: number;
  /** Deliveries whose payloads were freed to make room. They are handed back at the end. */
  readonly emptied: Delivery[];
}

type State =
  | { name: "up"; streak: Streak }
  | { name: "resting"; down: Down; timer: ReturnType<typeof setTimeout> }
  /** With no `probe`, it waits for a message that can be one. */
  | { name: "probing"; down: Down; probe?: DeliveryJob | undefined };

/** How long a run of failures waits for its next message, before its members count as bad. */
const NEXT_MESSAGE_MS = 2000;

const up = (): State => ({ name: "up", streak: { spent: new Map(), length: 0, grewAt: 0 } });
const isUntried = ({ delivery }: DeliveryJob) => delivery.attempts.failedAt === undefined;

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
  #state = up();
  /** Counts starts and failures, to tell which came first. */
  #clock = 0;
  /** The latest start of a run that succeeded. */
  #successAt = 0;
  /** Whether a probe has been due since the last message arrived. */
  #mayPull = false;
  #isInProbeLoop = false;

  constructor(options: Probing, scheduler: Scheduler<DeliveryJob>) {
    this.#options = options;
    this.#scheduler = scheduler;
    this.#suspend(false);
  }

  get active(): boolean {
    return this.#state.name !== "up";
  }

  received(): void {
    this.#mayPull = false;
  }

  started(job: DeliveryJob): void {
    job.startedAt = ++this.#clock;
  }

  /** any → up, but work that began before the outage says nothing of whether it is over. */
  succeeded({ startedAt }: DeliveryJob): void {
    const state = this.#state;
    this.#successAt = Math.max(this.#successAt, startedAt);
    if (state.name === "up") {
      if (state.streak.length + state.streak.spent.size > 0) this.#state = up();
    } else if (startedAt > state.down.beganAt) {
      this.reset();
      this.#report("OUTAGE_ENDED", "the outage is over, and the runner is back at full speed");
    }
  }

  /** Counts a transient failure, and spends one of the delivery's attempts unless in an outage. */
  failed(delivery: Delivery, error: unknown): void {
    delivery.attempts = noteFailure(delivery.attempts, ++this.#clock, this.#successAt);
    if (this.#state.name !== "up") return;
    const { streak } = this.#state;
    const spent = streak.spent.get(delivery) ?? 0;
    delivery.attempts = spend(delivery.attempts, 1);
    streak.spent.set(delivery, spent + 1);
    if (spent > 0 || delivery.attempts.failsAlone) return;
    streak.grewAt = performance.now();
    if (++streak.length >= this.#options.after) this.#begin(streak, error);
  }

  /** The delivery has become a dead letter. */
  forget(delivery: Delivery): void {
    if (this.#state.name === "up") this.#state.streak.spent.delete(delivery);
  }

  /** Whether other messages are about to show if this one's failures are its own fault. */
  othersWillTell({ msg }: Delivery): boolean {
    if (this.#state.name !== "up") return false;
    // Those that the server has yet to deliver may be out of reach, so they get a limited time.
    const isRecent = performance.now() - this.#state.streak.grewAt < NEXT_MESSAGE_MS;
    return (msg.info.pending > 0 && isRecent) ||
      !!this.#scheduler.findReady(isUntried) ||
      this.#scheduler.running().some(isUntried);
  }

  /** In an outage: 1 if the next probe needs a message, or else 0. */
  wanted(feed: Feed): number {
    const hasRoom = feed.held.size < MAX_WAITING;
    return this.#mayPull && hasRoom && !this.#scheduler.findReady(isUntried) ? 1 : 0;
  }

  /** Starts a probe if it is time for one. */
  probe(): void {
    // A probe that ends at once leads back here, and the loop below then goes on.
    if (this.#isInProbeLoop) return;
    this.#isInProbeLoop = true;
    while (this.#startProbe());
    this.#isInProbeLoop = false;
  }

  /** When failed messages fill `maxPendingBytes`, frees one's payload so that a new one can come. */
  makeRoomIn(feed: Feed): void {
    const state = this.#state;
    if (state.name === "up" || !feed.isShortOfBytes || this.wanted(feed) === 0) return;
    const oldest = this.#scheduler.findReady(({ key }) => key === undefined);
    if (!oldest || !this.#scheduler.findReady((job) => job !== oldest)) return;
    this.#scheduler.withdraw((job) => job === oldest);
    feed.dropPayload(oldest.delivery);
    state.down.emptied.push(oldest.delivery);
  }

  /** any → up, with no report, as when a process has handed on all its partitions. */
  reset(): void {
    this.close();
    this.#suspend(false);
  }

  close(): void {
    const state = this.#state;
    this.#state = up();
    if (state.name === "resting") clearTimeout(state.timer);
    if (state.name !== "up") state.down.emptied.forEach((delivery) => delivery.handBack());
  }

  /** up → resting */
  #begin({ spent, length }: Streak, cause: unknown): void {
    for (const [delivery, count] of spent) delivery.attempts = spend(delivery.attempts, -count);
    this.#suspend(true);
    this.#rest({ beganAt: ++this.#clock, rests: 0, emptied: [] });
    const text = `an outage has begun: ${length} messages failed in a row, so one is tried ` +
      `at a time until one succeeds. The last error: ${messageOf(cause)}`;
    this.#report("OUTAGE_BEGAN", text, { cause });
  }

  /** → resting, and after the backoff → probing */
  #rest(down: Down): void {
    let ms = 1000;
    try {
      ms = this.#options.backoff(++down.rests);
    } catch (error) {
      this.#scheduler.report(error);
    }
    const timer = setTimeout(() => {
      this.#state = { name: "probing", down };
      this.#scheduler.pump();
    }, ms);
    this.#state = { name: "resting", down, timer };
  }

  /** Returns whether it has started one. */
  #startProbe(): boolean {
    const state = this.#state;
    if (state.name !== "probing" || (state.probe && state.probe.state !== "done")) return false;
    // A probe that failed or was postponed is followed by a rest; one dropped or rejected is not.
    if (state.probe?.delivery.state === "held") this.#rest(state.down);
    state.probe = undefined;
    if (this.#state !== state || this.#scheduler.paused) return false;
    this.#mayPull = true;
    state.probe = this.#scheduler.findReady(isUntried) ?? this.#scheduler.findReady(() => true);
    if (state.probe) this.#scheduler.startOne(state.probe);
    return !!state.probe;
  }

  #suspend(outage: boolean): void {
    this.#scheduler.suspended = outage;
    this.#scheduler.show({ outage });
  }

  #report(code: string, text: string, options?: ErrorOptions): void {
    this.#scheduler.report(Object.assign(new Error(text, options), { code }));
  }
}
