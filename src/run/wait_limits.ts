/** How long a request may wait for its turn: by the service's rule, and by its caller's. */

import type { Incoming } from "../core/client_types.ts";
import { Rejected } from "../core/errors.ts";
import { Deadlines } from "../internal/async/deadlines.ts";
import { callHook } from "../internal/async/then.ts";
import { readHeader, TIMEOUT_HEADER } from "../internal/headers.ts";
import { requireDelay } from "../internal/options.ts";

/** The failure of a request that was not run. */
export class WaitedTooLong extends Rejected {}

/** One request's wait. */
export interface Wait {
  /** When the request first had to wait, by `performance.now()`. */
  readonly since: number;
  /** Ends it. Returns the error to fail the request with, if it has waited too long. */
  end(): WaitedTooLong | undefined;
}

/** The limits of one runner. */
export class WaitLimits {
  readonly #maxWaitMs: number;
  readonly #deadlines = new Deadlines();

  constructor(owner: string, maxWaitMs: number | undefined) {
    if (maxWaitMs !== undefined) requireDelay(`${owner}: maxWaitMs`, maxWaitMs);
    this.#maxWaitMs = maxWaitMs ?? Infinity;
  }

  /** Begins a request's wait. Returns `undefined` if nothing limits it. */
  begin(
    request: { source: Incoming; refuse(code: number, text: string): void },
    since: number = performance.now(),
  ): Wait | undefined {
    const callerMs = patienceOf(request.source);
    const ms = Math.min(callerMs, this.#maxWaitMs);
    if (ms === Infinity) return undefined;
    const at = since + ms;
    const isOurLimit = ms < callerMs;
    const text = isOurLimit
      ? `the service is overloaded: the request waited more than ${ms} ms`
      : `the request was not run: its caller stopped waiting after ${ms} ms`;
    // A caller that still waits is told at once, so that it can try elsewhere.
    const deadline = isOurLimit &&
      this.#deadlines.add(at, () => callHook(() => request.refuse(503, text)));
    return {
      since,
      end: () => {
        if (deadline) this.#deadlines.cancel(deadline);
        return performance.now() >= at ? new WaitedTooLong(503, text) : undefined;
      },
    };
  }
}

/** How long the caller says that it will wait. A header that makes no sense sets no limit. */
function patienceOf(request: Incoming): number {
  try {
    const ms = Number(readHeader(request.headers, TIMEOUT_HEADER));
    return ms > 0 ? ms : Infinity;
  } catch {
    // The client cannot decode the headers. The first step that reads them will say so.
    return Infinity;
  }
}
