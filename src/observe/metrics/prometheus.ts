import type { MetricsSnapshot, StepMetrics } from "./series.ts";

type Labels = Record<string, string>;
type Sample = [labels: Labels, value: number, suffix?: string];

const RUNNER_COUNTERS = {
  received: "Messages taken in; each redelivery counts.",
  ok: "Messages for which the pipeline resolved.",
  dropped: "Messages that were filtered out.",
  failed: "Messages that were rejected, failed or were given up.",
  retried: "Failed messages that will be tried again.",
  dead: "Failed messages that became dead letters or were discarded.",
  shed: "Messages turned away because the backlog was full.",
};
const RUNNER_STATES = ["running", "paused", "reconnecting", "stopping", "stopped", "failed"];

/** The figures in the text format, version 0.0.4. */
export function toPrometheus({ messages, steps, runners }: MetricsSnapshot): string {
  const ofRunners = (key: keyof typeof RUNNER_COUNTERS | "inFlight" | "pending") =>
    runners.map((stats): Sample => [{ runner: stats.name }, stats[key]]);
  /** For a figure that only some runners have. */
  const ofSome = (read: (stats: typeof runners[number]) => number | boolean | undefined) =>
    runners.flatMap((stats): Sample[] =>
      read(stats) === undefined ? [] : [[{ runner: stats.name }, Number(read(stats))]]
    );
  const states = runners.flatMap(({ name, state: now }) =>
    RUNNER_STATES.map((state): Sample => [{ runner: name, state }, +(state === now)])
  );
  const infos = steps.flatMap(({ pipeline, name, path, info }): Sample[] =>
    info ? [[{ pipeline, step: name, path, ...info }, 1]] : []
  );
  return [
    ...families("message", messages, ({ pipeline }) => ({ pipeline })),
    ...families("step", steps, ({ pipeline, name, path }) => ({ pipeline, step: name, path })),
    family("step_info", "gauge", "Always 1; its labels describe a step.", infos),
    ...Object.entries(RUNNER_COUNTERS).map(([key, help]) =>
      family(`runner_${key}_total`, "counter", help, ofRunners(key as "ok"))
    ),
    family("runner_in_flight", "gauge", "Messages being worked on.", ofRunners("inFlight")),
    family("runner_pending", "gauge", "Messages waiting for their turn.", ofRunners("pending")),
    family("runner_state", "gauge", "1 for the state that the runner is in.", states),
    family(
      "runner_lag",
      "gauge",
      "Messages that the server has yet to deliver.",
      ofSome((r) => r.lag),
    ),
    family("runner_outage", "gauge", "1 while an outage is waited out.", ofSome((r) => r.outage)),
    family("runner_scopes_down", "gauge", "Scopes in an outage.", ofSome((r) => r.scopesDown)),
    family("runner_partitions", "gauge", "Partitions owned.", ofSome((r) => r.partitions?.length)),
    family("runner_parked_keys", "gauge", "Keys that are parked.", ofSome((r) => r.parkedKeys)),
    family(
      "runner_parked_messages",
      "gauge",
      "Messages of parked keys.",
      ofSome((r) => r.parkedMessages),
    ),
  ].join("");
}

function families(
  unit: string,
  rows: StepMetrics[],
  labelsOf: (row: StepMetrics) => Labels,
): string[] {
  const counts = rows.flatMap((row) =>
    Object.entries(row.counts).map(([outcome, n]): Sample => [{ ...labelsOf(row), outcome }, n])
  );
  const inFlight = rows.map((row): Sample => [labelsOf(row), row.inFlight]);
  const latency = rows.flatMap((row) => histogram(labelsOf(row), row.latency));
  return [
    family(`${unit}s_total`, "counter", `Ended ${unit}s, by outcome.`, counts),
    family(`${unit}s_in_flight`, "gauge", `Begun ${unit}s that have not ended.`, inFlight),
    family(`${unit}_duration_seconds`, "histogram", `How long a ${unit} took.`, latency),
  ];
}

function histogram(labels: Labels, { buckets, count, sumMs }: StepMetrics["latency"]): Sample[] {
  // Rounded, so that a bound reads 0.00007 and not 0.00007000000000000001.
  const seconds = (ms: number) => +(ms / 1000).toPrecision(15);
  return [
    ...buckets.map(({ atMostMs, count }): Sample => {
      return [{ ...labels, le: `${seconds(atMostMs)}` }, count, "_bucket"];
    }),
    [{ ...labels, le: "+Inf" }, count, "_bucket"],
    [labels, seconds(sumMs), "_sum"],
    [labels, count, "_count"],
  ];
}

function family(name: string, type: string, help: string, samples: Sample[]): string {
  if (samples.length === 0) return "";
  const lines = samples.map(([labels, value, suffix = ""]) => {
    const pairs = Object.entries(labels).map(([key, text]) => `${key}="${escape(text)}"`);
    return `msgpipe_${name}${suffix}{${pairs.join(",")}} ${value}\n`;
  });
  return `# HELP msgpipe_${name} ${help}\n# TYPE msgpipe_${name} ${type}\n${lines.join("")}`;
}

function escape(text: string): string {
  return text.replace(/["\\]/g, "\\$&").replace(/\r\n?|\n/g, "\\n");
}
