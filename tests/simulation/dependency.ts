/** What the pipeline's work needs, such as a database. */

import type { Clock } from "./clock.ts";
import { tenantOf } from "./scenario.ts";

/** The error of a call to the dependency while it is down. */
export class Unreachable extends Error {
  override message = "the dependency is down";
}

export class Dependency {
  readonly #outages: { from: number; until: number; tenant: string | undefined }[] = [];

  constructor(readonly clock: Clock) {}

  /** Takes it down, for one tenant or for all. */
  takeDown(inMs: number, forMs: number, tenant?: string): void {
    const from = this.clock.now + inMs;
    this.#outages.push({ from, until: from + forMs, tenant });
  }

  isDownFor(key: string): boolean {
    const { now } = this.clock;
    return this.#outages.some(({ from, until, tenant = tenantOf(key) }) =>
      from <= now && now < until && tenant === tenantOf(key)
    );
  }
}
