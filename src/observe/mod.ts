/**
 * See inside a pipeline: hooks, traces, logs, metrics, OpenTelemetry, diagrams and a stepper.
 *
 * @module
 */

export { logger, type LoggerOptions } from "./logger.ts";
export { toMermaid } from "./mermaid.ts";
export { toDot } from "./dot.ts";
export { type Metrics, metrics, type MetricsOptions, type MetricsSnapshot } from "./metrics.ts";
export { observe } from "./observe.ts";
export type { EndEvent, Observer, Outcome, StartEvent } from "./observer.ts";
export { openTelemetry, type OpenTelemetryOptions } from "./open_telemetry.ts";
export { type Outline, outline } from "./outline.ts";
export type { StepMetrics } from "./series.ts";
export type { Snapshot } from "./snapshot.ts";
export { type Held, type Stepper, stepper, type StepperOptions } from "./stepper.ts";
export { type Trace, type Traces, traces, type TracesOptions, type TraceStep } from "./traces.ts";
