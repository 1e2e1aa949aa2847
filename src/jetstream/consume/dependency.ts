import type { Delivery } from "./delivery.ts";
import type { DeliveryJob } from "./delivery_job.ts";

/** So many successes show that a dependency works, however many messages fail. */
const ENOUGH_SUCCESSES = 3;

/** What lasts for one outage. */
export interface Down {
  /** By the count of the outage detector. */
  readonly beganAt: number;
  rests: number;
  /** The jobs that are held back, in the order in which they came. */
  readonly waiting: Set<DeliveryJob>;
  /** Deliveries whose payloads were freed to make room. They are nakked at the end. */
  readonly emptied: Delivery[];
}

type State =
  | { name: "up"; down?: undefined }
  | { name: "resting"; down: Down; timer: ReturnType<typeof setTimeout> }
  /** It waits for a free slot, or for a message that can be the probe. */
  | { name: "due"; down: Down }
  | { name: "probing"; down: Down; probe: DeliveryJob };

/** What is known of one scope's dependency, from its first failure until none of its messages fails. */
export class Dependency {
  readonly scope: string | undefined;
  state: State = { name: "up" };
  /** The messages that have failed since the last success, with the attempts that each has spent. */
  readonly streak: Map<Delivery, number> = new Map();
  /** The messages that have failed, and are still held. */
  readonly failing: Set<Delivery> = new Set();
  /** The error of the latest failure in `streak`. */
  lastError: unknown;
  /** When the latest runs began that succeeded at their first try. */
  readonly #successes: number[] = [];

  constructor(scope: string | undefined) {
    this.scope = scope;
  }

  succeeded({ delivery, startedAt }: DeliveryJob): void {
    if (this.streak.size > 0) this.streak.clear();
    // One that has failed before shows rather that failures here are not the messages' fault.
    if (this.failing.delete(delivery) || delivery.attempts.failedAt !== undefined) return;
    if (this.#successes.push(startedAt) > ENOUGH_SUCCESSES) this.#successes.shift();
  }

  /** How many of the latest successes began after this time. */
  successesSince(time: number): number {
    return this.#successes.filter((startedAt) => startedAt > time).length;
  }

  /** Whether so many successes outweigh the messages that fail. */
  isOutweighedBy(successes: number): boolean {
    if (successes === 0 || successes >= ENOUGH_SUCCESSES) return successes > 0;
    let failing = 0;
    for (const delivery of this.failing) {
      if (delivery.state !== "held") this.failing.delete(delivery);
      else if (++failing > successes) return false;
    }
    return true;
  }

  /** Forgets the messages that are gone. Returns whether any is left. */
  prune(): boolean {
    const waiting = this.state.down?.waiting;
    for (const delivery of this.failing) {
      if (delivery.state === "held") continue;
      this.failing.delete(delivery);
      this.streak.delete(delivery);
    }
    for (const job of waiting ?? []) if (job.state !== "waiting") waiting!.delete(job);
    return this.failing.size + (waiting?.size ?? 0) > 0;
  }
}
