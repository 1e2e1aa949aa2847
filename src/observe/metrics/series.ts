import type { RunnerStats } from "../../internal/runner_facts.ts";
import type { Outcome } from "../observer.ts";

/** The figures of one step, or of whole messages. */
export interface StepMetrics {
  /** The name given to `labelled`, or `"default"`. */
  pipeline: string;
  /** The step's name. */
  name: string;
  /** The step path, such as `"2.1"`. For whole messages it is `""`. */
  path: string;
  /** With `stepInfo`: the pattern of the route that the step is in, and a few words on the step. */
  info?: { route: string; detail: string };
  /** How many runs ended in each way. These are exact. */
  counts: Record<Outcome, number>;
  /** How many runs have begun and not ended. */
  inFlight: number;
  /** How long runs took. A bucket counts those that took at most `atMostMs`. */
  latency: { count: number; sumMs: number; buckets: { atMostMs: number; count: number }[] };
}

/** All the figures at one moment. */
export interface MetricsSnapshot {
  /** One entry for each pipeline. */
  messages: StepMetrics[];
  /** One entry for each step, nested ones too. */
  steps: StepMetrics[];
  /**
   * The stats of each tracked runner, with its name. `lag` is how many messages `consume` has yet
   * to get.
   */
  runners: (RunnerStats & { name: string; lag?: number })[];
}

/** Reading the clock twice costs as much as a light step, so past this rate runs are sampled. */
const TIMED_A_SECOND = 10_000;
const MEAN_GAP = 32;

/** The running figures of one step. */
export class Series {
  ok = 0;
  dropped = 0;
  rejected = 0;
  failed = 0;
  begun = 0;
  /** The number of the next run to time. */
  due = 1;

  readonly #bounds: readonly number[];
  /** One more than there are bounds, for runs that outlast them all. */
  readonly #tallies: number[];
  #sumMs = 0;
  #lastTimed = 0;
  #secondEnds = 0;
  #timedThisSecond = 0;

  constructor(bounds: readonly number[]) {
    this.#bounds = bounds;
    this.#tallies = [...bounds, Infinity].map(() => 0);
  }

  /** Starts to time the run that has just begun. Returns the way to end that. */
  time(): () => void {
    const weight = this.begun - this.#lastTimed;
    const start = performance.now();
    this.#lastTimed = this.begun;
    if (start >= this.#secondEnds) {
      this.#secondEnds = start + 1000;
      this.#timedThisSecond = 0;
    }
    // A random gap, so that the sample cannot fall in step with a pattern in the traffic.
    const sampling = ++this.#timedThisSecond >= TIMED_A_SECOND;
    this.due = this.begun + 1 + (sampling ? Math.floor(Math.random() * (2 * MEAN_GAP - 1)) : 0);
    return () => {
      const ms = performance.now() - start;
      let bucket = 0;
      while (bucket < this.#bounds.length && ms > this.#bounds[bucket]) bucket++;
      this.#tallies[bucket] += weight;
      this.#sumMs += ms * weight;
    };
  }

  read(): Pick<StepMetrics, "counts" | "inFlight" | "latency"> {
    const { ok, dropped, rejected, failed } = this;
    let count = 0;
    const buckets = this.#bounds.map((atMostMs, i) => ({
      atMostMs,
      count: count += this.#tallies[i],
    }));
    return {
      counts: { ok, dropped, rejected, failed },
      inFlight: this.begun - ok - dropped - rejected - failed,
      latency: { count: count + this.#tallies.at(-1)!, sumMs: this.#sumMs, buckets },
    };
  }
}
