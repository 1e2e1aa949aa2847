import { MutableMsg } from "../../core/mutable_msg.ts";
import type { Call } from "../../internal/define_step.ts";
import { requireOptions, requireThat } from "../../internal/options.ts";
import { lags, NAME_OF, type RunnerNames, type RunnerStats } from "../../internal/runner_facts.ts";
import { LAYER, type Observer, type Site } from "../observer.ts";
import { outcomeOf } from "../outcome.ts";
import { toPrometheus } from "./prometheus.ts";
import { type MetricsSnapshot, Series, type StepMetrics } from "./series.ts";

/** Options for {@linkcode metrics}. */
export interface MetricsOptions {
  /** The histograms' upper bounds in milliseconds, rising. By default 13, from 0.01 to 10,000. */
  bucketsMs?: readonly number[];
  /**
   * Adds each step's route and its callback's name or its settings, which may hold subjects.
   * They are the labels `route` and `detail` of the series `msgpipe_step_info`, to join with the
   * others, and each step's `info` in a snapshot.
   * @default false
   */
  stepInfo?: boolean;
}

/** An observer that counts and times. It keeps one series for each step and each runner's name. */
export interface Metrics extends Observer {
  /** An observer that records here under a `pipeline` label of its own. */
  labelled(pipeline: string): Observer;
  /** Adds a runner's stats, in place of those of any earlier runner of that name. */
  track(runner: { readonly stats: Readonly<RunnerStats> }, name?: string): void;
  /** The figures, as plain data. */
  snapshot(): MetricsSnapshot;
  /** The figures, in Prometheus's text format. */
  prometheus(): string;
}

const BUCKETS_MS = [0.01, 0.05, 0.1, 0.5, 1, 5, 10, 50, 100, 500, 1000, 5000, 10_000];

/**
 * Counts outcomes and keeps a latency histogram, for whole messages and for each step.
 *
 * Its own `pipeline` label is `default`. The first 10,000 runs of a step in each second are all
 * timed. After that about one in 32 is, and stands for those skipped, because reading the clock
 * would cost more than a light step. A histogram may then miss a rare slow run, and its count
 * trails by up to 62.
 *
 * @example
 * ```ts
 * import { Pipeline } from "@msgpipe/msgpipe";
 * import { metrics, observe } from "@msgpipe/msgpipe/observe";
 * import { json } from "@msgpipe/msgpipe/steps";
 * import { testMsg } from "@msgpipe/msgpipe/testing";
 *
 * const m = metrics();
 * await observe(new Pipeline(json()), m).transform(testMsg({ data: "{}" }));
 * console.log(m.snapshot().steps[0].counts.ok); // 1
 * ```
 */
export function metrics(options: MetricsOptions = {}): Metrics {
  requireOptions("metrics", options, ["bucketsMs", "stepInfo"]);
  const { bucketsMs = BUCKETS_MS, stepInfo = false } = options;
  requireThat(typeof stepInfo === "boolean", "metrics: stepInfo", "true or false", stepInfo);
  const rising = Array.isArray(bucketsMs) && bucketsMs.length > 0 &&
    bucketsMs.every((ms, i) => Number.isFinite(ms) && ms > (bucketsMs[i - 1] ?? 0));
  requireThat(rising, "metrics: bucketsMs", "a list of rising numbers above 0", bucketsMs);
  const bounds = [...bucketsMs];

  const all = new Map<
    string,
    Pick<StepMetrics, "pipeline" | "name" | "path" | "info"> & { series: Series }
  >();
  const runners = new Map<string, Readonly<RunnerStats>>();

  function labelled(pipeline: string): Observer {
    requireName("labelled: the name", pipeline);
    const wrap = (site: Site, call: Call) => {
      const { path } = site;
      const name = labelOf(site);
      const key = JSON.stringify([pipeline, path, path && name]);
      const more = stepInfo && path
        ? { info: { route: routeOf(site), detail: site.detail ?? "" } }
        : {};
      if (!all.has(key)) {
        all.set(key, { pipeline, name, path, ...more, series: new Series(bounds) });
      }
      return measured(all.get(key)!.series, call);
    };
    return { [LAYER]: { rank: 2, wrap } };
  }

  function snapshot(): MetricsSnapshot {
    const rows = [...all.values()]
      .map(({ series, ...labels }) => ({ ...labels, ...series.read() }))
      .sort((a, b) => compare(a.pipeline, b.pipeline) || compare(a.path, b.path));
    return {
      messages: rows.filter(({ path }) => !path),
      steps: rows.filter(({ path }) => path),
      runners: [...runners].map(([name, stats]) => ({
        ...stats,
        name,
        ...lags.has(stats) && { lag: lags.get(stats)!() },
      })),
    };
  }

  const names: RunnerNames = {
    [NAME_OF]: (stats) => [...runners].find(([, tracked]) => tracked === stats)?.[0],
  };

  return {
    ...labelled("default"),
    ...names,
    labelled,
    track(runner, name = "default") {
      const isRunner = typeof runner?.stats?.received === "number";
      requireThat(isRunner, "track: runner", "what serve or run returns, or consume gives", runner);
      requireName("track: name", name);
      runners.set(name, runner.stats);
    },
    snapshot,
    prometheus: () => toPrometheus(snapshot()),
  };
}

function requireName(what: string, name: unknown): void {
  requireThat(name && typeof name === "string", what, "text that is not empty", name);
}

function compare(a: string, b: string): number {
  return a.localeCompare(b, "en", { numeric: true });
}

/** A function written in place in a route is called after its pattern, which may be a subject. */
function labelOf({ name, label, parent }: Site): string {
  const isPattern = parent?.name === "route" && (name === label || name === `route ${label}`);
  return isPattern ? "route step" : name;
}

/** The pattern of the innermost route around the step, or `""`. */
function routeOf({ label, parent }: Site): string {
  if (!parent) return "";
  return parent.name === "route" && label ? label : routeOf(parent);
}

/** Written out, because `attempt` would make three closures a run; see bench/observe.ts. */
function measured(series: Series, call: Call): Call {
  function succeed(result: MutableMsg, stop?: () => void): MutableMsg {
    stop?.();
    series.ok++;
    return result;
  }
  function fail(error: unknown, stop?: () => void): never {
    stop?.();
    series[outcomeOf(error)]++;
    throw error;
  }
  function later(work: Promise<MutableMsg>, stop?: () => void): Promise<MutableMsg> {
    return work.then((result) => succeed(result, stop), (error) => fail(error, stop));
  }
  return (msg) => {
    const stop = ++series.begun < series.due ? undefined : series.time();
    let result;
    try {
      result = call(msg);
    } catch (error) {
      fail(error, stop);
    }
    return result instanceof MutableMsg ? succeed(result, stop) : later(result, stop);
  };
}
