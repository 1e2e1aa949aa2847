import type { Incoming, Msg } from "../../core/client_types.ts";
import { type MutableMsg, scopeOf } from "../../core/mutable_msg.ts";
import type { PipelineFn } from "../../core/types.ts";
import { sleep } from "../../internal/async/abort.ts";
import { type Backoff, backoffOf } from "../../internal/async/backoff.ts";
import { defineWrapper } from "../../internal/define_step.ts";
import { requireCount, requireOptions } from "../../internal/options.ts";
import { leave } from "../../internal/step_path/nesting.ts";
import { stepPathOf } from "../../internal/step_path/step_path.ts";
import { Savepoint, savepointOf } from "../../internal/transaction/savepoint.ts";
import { isVerdict } from "./failures.ts";

/** Options for {@linkcode retry}. */
export interface RetryOptions {
  /**
   * How many times to run the step in all.
   * @default 3
   */
  attempts?: number;
  /** Milliseconds between attempts. By default they double from 100 to 30,000, with jitter. */
  backoff?: Backoff;
}

/**
 * Runs the step again after a transient failure, each time from the message as it was.
 *
 * @example
 * ```ts
 * import { Pipeline } from "@msgpipe/msgpipe";
 * import { retry, tap } from "@msgpipe/msgpipe/steps";
 *
 * new Pipeline(retry(tap(() => Promise.resolve()), { attempts: 5, backoff: [100, 1000] }));
 * ```
 */
export function retry<I extends Msg = MutableMsg, O extends Incoming = I>(
  step: PipelineFn<I, O>,
  options: RetryOptions = {},
): (msg: I) => Promise<O> {
  requireOptions("retry", options, ["attempts", "backoff"]);
  const { attempts = 3 } = options;
  requireCount("retry: attempts", attempts);
  const delayAfter = backoffOf("retry", options.backoff, 100);

  const info = { flow: "wrap", detail: `${attempts} attempts` } as const;
  return defineWrapper("retry", info, [{ step }], ([call]) => async (msg) => {
    const stepPath = stepPathOf(msg);
    const start = stepPath.copy();
    const failedAttempts = new Savepoint(savepointOf(msg));
    try {
      for (let tries = 1;; tries++) {
        // Each attempt counts from the same start, so that it gives its outputs the same ids.
        const attempt = start.copy();
        const savepoint = new Savepoint(failedAttempts.parent, failedAttempts);
        try {
          const result = await call(savepoint.enter(msg, attempt));
          savepoint.end(true);
          return leave(result, msg);
        } catch (error) {
          savepoint.endAfter(error);
          if (tries === attempts || isVerdict(error)) throw error;
        } finally {
          stepPath.catchUpWith(attempt);
        }
        await sleep(scopeOf(msg), delayAfter(tries));
      }
    } finally {
      failedAttempts.end(false);
    }
  });
}
