import { scopeOf } from "../core/mutable_msg.ts";
import { failedStep } from "../core/run_steps.ts";
import { callHook } from "../internal/async/then.ts";
import { failureSite } from "../internal/failure_site.ts";
import { requireFunction, requireOptions, requireThat } from "../internal/options.ts";
import { runnerOf } from "../internal/runner_facts.ts";
import { storedAt } from "../internal/stored_at.ts";
import { LAYER, type Observer } from "./observer.ts";
import { cut, kindOf, mayQuotePayload, reasonOf } from "./outcome.ts";
import { printable } from "./printable.ts";
import { payloadOf } from "./snapshot.ts";
import { track } from "./tracker.ts";

/** Options for {@linkcode logger}. */
export interface LoggerOptions {
  /** Takes each line, which has no line break. By default, `console.log`. */
  write?(line: string): unknown;
  /**
   * Adds the first 1,024 characters of the payload, and the error texts that may quote it.
   * @default false
   */
  payload?: boolean;
}

const MAX_PAYLOAD_LENGTH = 1024;
const MAX_STACK_LENGTH = 4096;

/**
 * Writes one line of JSON when each message ends.
 *
 * A message from a stream also has its `stream`, `consumer`, `sequence` and `attempt`. If it then
 * becomes a dead letter, a second line has the `outcome` `"dead"`.
 *
 * A runner with no `onError` does not log a failure that this has put on the console. The line then
 * has the `stack`, cut at 4,096 characters, if it has the `reason`. With `write`, the runner logs
 * as usual. `callback` is the name of a function that was given to `map`, `tap`, `filter`, `guard`
 * or `provide`.
 *
 * @example
 * ```ts
 * import { Pipeline } from "@msgpipe/msgpipe";
 * import { logger, observe } from "@msgpipe/msgpipe/observe";
 * import { json } from "@msgpipe/msgpipe/steps";
 * import { testMsg } from "@msgpipe/msgpipe/testing";
 *
 * await observe(new Pipeline(json()), logger()).transform(testMsg({ data: "{}" }));
 * ```
 */
export function logger(options: LoggerOptions = {}): Observer {
  requireOptions("logger", options, ["write", "payload"]);
  const { write = (line: string) => console.log("%s", line), payload = false } = options;
  requireFunction("logger: write", write);
  requireThat(typeof payload === "boolean", "logger: payload", "true or false", payload);

  const writeLine = (entry: object) => write(printable(JSON.stringify(entry)));
  const { rank, wrap } = track<{ time: Date; about: object; text: string | undefined }>({
    begin: (_site, msg) => ({
      time: new Date(),
      about: { subject: msg.subject, ...storedAt(msg) },
      text: payload ? payloadOf(msg, MAX_PAYLOAD_LENGTH) : undefined,
    }),
    finish({ time, about, text }, { outcome, durationMs, error, msg }) {
      const entry = { time, ...about, outcome, durationMs: +durationMs.toFixed(3) };
      if (outcome === "ok") return writeLine({ ...entry, payload: text });

      const site = failureSite(error, scopeOf(msg));
      const showsText = payload || !mayQuotePayload(error);
      // On the console, this line takes the place of the runner's, which would have had the stack.
      site.logged ||= !options.write && !!runnerOf(msg);
      const hasStack = !options.write && site.logged && outcome === "failed" && showsText;
      const why = {
        step: failedStep(error),
        route: site.route,
        callback: site.callback,
        error: kindOf(error),
        reason: showsText ? reasonOf(error) : undefined,
      };
      const otherLogger = site.logDeadLetter;
      site.logDeadLetter = () => {
        callHook(() => otherLogger?.());
        return writeLine({ time: new Date(), ...about, outcome: "dead", ...why });
      };
      const stack = hasStack ? cut(`${(error as Error).stack ?? ""}`, MAX_STACK_LENGTH) : undefined;
      return writeLine({ ...entry, ...why, stack, payload: text });
    },
  });
  return { [LAYER]: { rank, wrap: (site, call) => site.parent ? call : wrap(site, call) } };
}
