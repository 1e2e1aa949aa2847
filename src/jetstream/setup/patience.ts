import { callHook } from "../../internal/async/then.ts";
import { hasNoResponders, isUnanswered } from "../../internal/nats_fault/nats_fault.ts";
import { messageOf } from "../../internal/text/show.ts";
import { logError } from "../../run/runner.ts";
import type { Settings } from "../consume/options.ts";
import { notice } from "../notice.ts";

/** Long enough for an election or a restart. */
const PATIENCE_MS = 60_000;
/** If nothing listens, the domain or the account may be wrong, and that should be told soon. */
const NO_RESPONDERS_MS = 5000;
const REST_MS = 500;

/** With `outage` or `ordered`, repeats the start for a while if JetStream is out of reach. */
export async function patiently<T>(settings: Settings, start: () => Promise<T>): Promise<T> {
  const startedAt = performance.now();
  for (let tries = 1;; tries++) {
    try {
      return await start();
    } catch (cause) {
      if (!settings.retriesLocally || !isUnanswered(cause)) throw cause;
      const mostMs = hasNoResponders(cause) ? NO_RESPONDERS_MS : PATIENCE_MS;
      if (performance.now() - startedAt >= mostMs) throw cause;
      const text = `JetStream is out of reach (${messageOf(cause)}), so the start waits, for up ` +
        `to ${mostMs / 1000} s`;
      const error = notice("START_DELAYED", text, { cause });
      if (tries === 1) callHook(() => (settings.onError ?? logError)(error));
    }
    await new Promise((wake) => setTimeout(wake, REST_MS));
  }
}
