import { failedStep } from "../core/errors.ts";
import type { MutableMsg } from "../core/mutable_msg.ts";
import { requireCount, requireOptions, requireThat } from "../core/options.ts";
import { follow } from "./follow.ts";
import { LAYER, type Observer, type Outcome, type Place } from "./observer.ts";
import { kindOf, reasonOf } from "./outcome.ts";
import { type Snapshot, snapshotOf } from "./snapshot.ts";
import { traceTable } from "./trace_table.ts";

/** Options for {@linkcode traces}. */
export interface TracesOptions {
  /**
   * How many messages are kept. The oldest go first.
   * @default 100
   */
  keep?: number;
  /**
   * How many runs of steps are kept for one message.
   * @default 200
   */
  maxSteps?: number;
  /**
   * How many characters of a payload a snapshot keeps.
   * @default 1024
   */
  maxPayloadLength?: number;
}

/** One run of a step. It is filled in when the step ends. */
export interface TraceStep {
  /** The step's name. */
  name: string;
  /** The step's place, such as `"2.1"`. */
  path: string;
  /** Its route, its branch or its task's name. */
  label: string | undefined;
  /** How it ended, or `running`. */
  outcome: Outcome | "running";
  /** How long it took, in milliseconds. */
  durationMs?: number;
  /** The text of what it threw, after a rejection's code. */
  error?: string;
  /** The message that it was given. */
  before: Snapshot;
  /** The message that it returned. */
  after?: Snapshot;
}

/** One message's way through the pipeline. It is filled in as the message goes. */
export interface Trace extends TraceStep {
  /** Counts messages, from 1. */
  id: number;
  /** When the message came in. */
  time: Date;
  /** The innermost step that threw. */
  failedStep?: string | undefined;
  /** Its steps, in the order in which they started. */
  steps: TraceStep[];
  /** How many runs of steps came after `maxSteps`. */
  omitted: number;
}

/** An observer that remembers messages. */
export interface Traces extends Observer {
  /** The last messages, oldest first, with those that are still running. */
  readonly recent: readonly Trace[];
  /** One message as a table of text; by default the newest. */
  table(trace?: Trace): string;
}

/**
 * Keeps the last messages, each with a snapshot from before and after every step.
 *
 * @example
 * ```ts
 * import { Pipeline } from "@msgpipe/msgpipe";
 * import { observe, traces } from "@msgpipe/msgpipe/observe";
 * import { json, map } from "@msgpipe/msgpipe/steps";
 * import { testMsg } from "@msgpipe/msgpipe/testing";
 *
 * const last = traces({ keep: 20 });
 * const doubling = observe(new Pipeline(json<number>(), map((n) => n * 2)), last);
 * await doubling.transform(testMsg({ data: "21" }));
 * console.log(last.table());
 * ```
 */
export function traces(options: TracesOptions = {}): Traces {
  requireOptions("traces", options, ["keep", "maxSteps", "maxPayloadLength"]);
  const { keep = 100, maxSteps = 200, maxPayloadLength = 1024 } = options;
  requireCount("traces: keep", keep);
  requireCount("traces: maxSteps", maxSteps);
  requireCount("traces: maxPayloadLength", maxPayloadLength, 0);

  /** A ring: the trace with id `n` is at `(n - 1) % keep`. */
  const ring: Trace[] = [];
  let count = 0;

  function started({ name, path, label }: Place, msg: MutableMsg): TraceStep {
    return { name, path, label, outcome: "running", before: snapshotOf(msg, maxPayloadLength) };
  }

  return {
    [LAYER]: follow<{ trace: Trace; step?: TraceStep }>({
      begin(place, msg, parent) {
        if (!place.parent) {
          const time = new Date();
          const trace = { ...started(place, msg), id: count + 1, time, steps: [], omitted: 0 };
          ring[count++ % keep] = trace;
          return { trace, step: trace };
        }
        if (!parent) return undefined;
        const { trace } = parent;
        if (trace.steps.length < maxSteps) {
          const step = started(place, msg);
          trace.steps.push(step);
          return { trace, step };
        }
        trace.omitted++;
        return { trace };
      },
      finish({ trace, step }, { outcome, durationMs, error, msg }) {
        if (!step) return;
        step.outcome = outcome;
        step.durationMs = durationMs;
        if (outcome === "ok") step.after = snapshotOf(msg, maxPayloadLength);
        else {
          step.error = `${outcome === "rejected" ? `${kindOf(error)} ` : ""}${reasonOf(error)}`;
          if (step === trace) trace.failedStep = failedStep(error);
        }
      },
    }),
    get recent() {
      return [...ring.slice(count % keep), ...ring.slice(0, count % keep)];
    },
    table(trace = ring[(count - 1) % keep]) {
      if (trace === undefined) return "no message yet";
      requireThat(Array.isArray(trace?.steps), "table: trace", "an entry of recent", trace);
      return traceTable(trace);
    },
  };
}
