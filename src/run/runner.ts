import { Rejected } from "../core/errors.ts";
import { type MutableMsg, scopeOf } from "../core/mutable_msg.ts";
import { failedStep, type Step } from "../core/run_steps.ts";
import { infoOf } from "../internal/define_step.ts";
import { failureSite } from "../internal/failure_site.ts";
import { requireCount, requireFunction, requireOptions, requireThat } from "../internal/options.ts";
import type { RunnerStats } from "../internal/runner_facts.ts";
import { describeStoredAt } from "../internal/stored_at.ts";
import { show } from "../internal/text/show.ts";

/** A running subscription loop. */
export interface Runner extends AsyncDisposable {
  /** Resolves once it has stopped, or its source has ended. Rejects with the cause if it failed. */
  readonly done: Promise<void>;
  /**
   * Live counts. Any text may index them, as in `stats[name]`, so a misspelt field compiles too.
   * To have field names checked, assign them to a `RunnerStats`.
   */
  // deno-lint-ignore no-explicit-any
  readonly stats: Readonly<RunnerStats> & { readonly [count: string]: any };
  /** Starts no further message. Those that are running go on. */
  pause(): void;
  /** Goes on after `pause`. */
  resume(): void;
  /** Takes no more and finishes what it holds. After `timeoutMs` (30,000) it aborts the rest. */
  stop(options?: { timeoutMs?: number }): Promise<void>;
}

/** Options that all runners take. */
export interface RunnerOptions<T = unknown> {
  /**
   * How many messages run at once. 1 keeps their order.
   * @default 1
   */
  concurrency?: number;
  /** Messages with the same key run one at a time, in order. It sees them before any step. */
  key?(msg: MutableMsg<T>): string | number | undefined;
  /** Called for every failure, with no `msg` for news of the runner itself. By default it logs. */
  onError?(error: unknown, msg?: MutableMsg): unknown;
}

/** Refuses a pipeline and options that could not work. `more` names the runner's own options. */
export function requireRunnable(
  owner: string,
  pipeline: unknown,
  options: RunnerOptions<never>,
  more: readonly string[] = [],
): void {
  requireThat(
    typeof pipeline === "function",
    `${owner}: pipeline`,
    "a pipeline or a step",
    pipeline,
  );
  requireOptions(owner, options, [...more, "concurrency", "key", "onError"]);
  const { concurrency = 1, key, onError } = options;
  requireCount(`${owner}: concurrency`, concurrency);
  if (key !== undefined) requireFunction(`${owner}: key`, key);
  if (onError !== undefined) requireFunction(`${owner}: onError`, onError);

  const needed = concurrencyNeeded(pipeline as Step);
  const right = `${needed} or more, or a batch in the pipeline could never fill`;
  requireThat(concurrency >= needed, `${owner}: concurrency`, right, concurrency);
}

function concurrencyNeeded(step: Step): number {
  const { fills = 1, fansOut = 1, children = [] } = infoOf(step);
  return Math.max(
    fills,
    ...children.map((child) => Math.ceil(concurrencyNeeded(child.step) / fansOut)),
  );
}

/** The errors with which a runner has ended. The log tells them from mere reports. */
export const fatalErrors: WeakSet<object> = /* @__PURE__ */ new WeakSet();

/** What `onError` does by default. It skips what `logger` has put on the console already. */
export function logError(error: unknown, msg?: MutableMsg): void {
  const { route, callback, logged } = failureSite(error, msg && scopeOf(msg));
  if (logged) return;
  if (!msg && !fatalErrors.has(error as object) && !failedStep(error)) {
    return console.error("%s", "msgpipe: the runner reports:", error);
  }
  const named = (callback ? ` (${callback})` : "") + (route ? ` in route ${show(route)}` : "");
  const where = msg?.subject ? ` on ${show(msg.subject)}` : "";
  const line = msg?.context.line ? ` at line ${msg.context.line}` : "";
  const what = failedStep(error) ?? (msg ? "a message" : "the runner");
  // A rejection's stack says nothing: the fault is in the message.
  const detail = error instanceof Rejected ? `${error.code} ${error.message}` : error;
  console.error(
    "%s",
    `msgpipe: ${what}${named} failed${where}${line}${describeStoredAt(msg)}:`,
    detail,
  );
}
