/**
 * See inside a pipeline: hooks, traces, logs, metrics, OpenTelemetry, diagrams and a stepper.
 *
 * @module
 */

// Exports nothing. It has the compiler load the core's entry point, so that a user's declaration
// file can name the core's types even if it imports only this subpath.
export type {} from "../../mod.ts";

export { logger, type LoggerOptions } from "./logger.ts";
export { toMermaid } from "./diagrams/mermaid.ts";
export { toDot } from "./diagrams/dot.ts";
export { type Metrics, metrics, type MetricsOptions } from "./metrics/metrics.ts";
export { observe } from "./observe.ts";
export type { EndEvent, Observer, Outcome, StartEvent } from "./observer.ts";
export { openTelemetry, type OpenTelemetryOptions } from "./open_telemetry.ts";
export { type Outline, outline } from "./outline.ts";
export type { MetricsSnapshot, StepMetrics } from "./metrics/series.ts";
export type { Snapshot } from "./snapshot.ts";
export { type Held, type Stepper, stepper, type StepperOptions } from "./stepper.ts";
export type { Trace, TraceStep } from "./traces/trace.ts";
export { type Traces, traces, type TracesOptions } from "./traces/traces.ts";
