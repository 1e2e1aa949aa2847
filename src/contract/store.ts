import type { MutableMsg } from "../core/mutable_msg.ts";
import type { Connection, Subscription } from "../internal/connection.ts";
import { inboxOf } from "../internal/watch.ts";
import { CallError } from "./call_error.ts";

/**
 * Publishes the message, and resolves when a stream has confirmed it. This is no `nc.request`,
 * because a service that subscribes to the event may reply before the stream does. It does less
 * than the `persist` step, which would double the size of a page's bundle.
 */
export function store(nc: Connection, msg: MutableMsg, timeoutMs: number): Promise<void> {
  const { subject, data, headers } = msg;
  const reply = inboxOf(nc);
  let timer: ReturnType<typeof setTimeout> | undefined;
  let sub: Subscription | undefined;
  return new Promise<void>((resolve, reject) => {
    const fail = (code: number, why: string) =>
      reject(new CallError(code, `no stream stored ${subject}: ${why}`));
    timer = setTimeout(fail, timeoutMs, 504, `none confirmed it in ${timeoutMs} ms`);
    sub = nc.subscribe(reply, {
      callback(error, answer) {
        if (error) return reject(error);
        try {
          if (answer.headers?.code === 503) return fail(503, "none listens there");
          const { stream, seq, error } = JSON.parse(answer.string());
          if (error?.err_code) fail(error.code, error.description);
          else if (stream && seq > 0) resolve();
        } catch { /* A reply that is not a stream's. */ }
      },
    });
    nc.publish(subject, data, { headers, reply });
  }).finally(() => {
    clearTimeout(timer);
    sub?.unsubscribe();
  });
}
