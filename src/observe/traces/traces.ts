import type { MutableMsg } from "../../core/mutable_msg.ts";
import { failedStep } from "../../core/run_steps.ts";
import { requireCount, requireOptions, requireThat } from "../../internal/options.ts";
import { LAYER, type Observer, type Site } from "../observer.ts";
import { kindOf, reasonOf } from "../outcome.ts";
import { snapshotOf } from "../snapshot.ts";
import { track } from "../tracker.ts";
import type { Trace, TraceStep } from "./trace.ts";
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
 * A snapshot has the subject, the payload, and 32 header values of up to 256 characters.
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

  function started({ name, path, label }: Site, msg: MutableMsg): TraceStep {
    return { name, path, label, outcome: "running", before: snapshotOf(msg, maxPayloadLength) };
  }

  return {
    [LAYER]: track<{ trace: Trace; step?: TraceStep }>({
      begin(site, msg, parent) {
        if (!site.parent) {
          const time = new Date();
          const trace = { ...started(site, msg), id: count + 1, time, steps: [], omitted: 0 };
          ring[count++ % keep] = trace;
          return { trace, step: trace };
        }
        if (!parent) return undefined;
        const { trace } = parent;
        if (trace.steps.length < maxSteps) {
          const step = started(site, msg);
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
