import { callHook } from "../../internal/async/then.ts";
import { isUnanswered } from "../../internal/send_error.ts";
import { messageOf } from "../../internal/text/show.ts";
import { logError } from "../../run/runner.ts";
import type { Settings } from "../consume/options.ts";
import { notice } from "../notice.ts";

/** Long enough for an election or a restart, and short enough to tell of a wrong address. */
const PATIENCE_MS = 60_000;
const REST_MS = 500;

/** With `outage` or `ordered`, repeats the start for a while if JetStream is out of reach. */
export async function patiently<T>(settings: Settings, start: () => Promise<T>): Promise<T> {
  const giveUpAt = performance.now() + (settings.retriesInPlace ? PATIENCE_MS : 0);
  for (let tries = 1;; tries++) {
    try {
      return await start();
    } catch (cause) {
      if (!isUnanswered(cause) || performance.now() >= giveUpAt) throw cause;
      const text = `JetStream is out of reach (${messageOf(cause)}), so the start waits, for up ` +
        `to ${PATIENCE_MS / 1000} s`;
      const error = notice("START_DELAYED", text, { cause });
      if (tries === 1) callHook(() => (settings.onError ?? logError)(error));
    }
    await new Promise((wake) => setTimeout(wake, REST_MS));
  }
}
