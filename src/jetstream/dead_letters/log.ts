import { type MutableMsg, scopeOf } from "../../core/mutable_msg.ts";
import { callHook } from "../../internal/async/then.ts";
import { failureSite } from "../../internal/failure_site.ts";
import { describeStoredAt } from "../../internal/stored_at.ts";
import { show } from "../../internal/text/show.ts";

/** Logs that a message was given up, wherever its failure was logged: by `logger`, or by default. */
export function logDeadLetter(
  error: unknown,
  msg: MutableMsg,
  { deadLetter, onError }: { deadLetter: string | false; onError?: unknown },
): void {
  const site = failureSite(error, scopeOf(msg));
  callHook(() => site.logDeadLetter?.());
  if (onError || site.logged) return;
  const fate = deadLetter ? `it is a dead letter on ${show(deadLetter)}` : "it is discarded";
  console.error("%s", `msgpipe: gave up on ${show(msg.subject)}${describeStoredAt(msg)}; ${fate}`);
}
