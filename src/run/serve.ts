import type { Incoming } from "../core/client_types.ts";
import type { MutableMsg } from "../core/mutable_msg.ts";
import type { PipelineFn } from "../core/types.ts";
import type { Connection } from "../internal/connection.ts";
import { requireThat, warn } from "../internal/options.ts";
import { fillParams } from "../internal/patterns.ts";
import { overlaps, requirePattern } from "../internal/subjects.ts";
import { show } from "../internal/text/show.ts";
import { answering, type EndpointOptions } from "./endpoint.ts";
import { requireRunnable, type Runner } from "./runner.ts";

/** Options for {@linkcode serve}. */
export interface ServeOptions extends EndpointOptions {
  /** The subject to subscribe to, or several that do not overlap. */
  subject: string | readonly string[];
  /** A queue group: each message goes to one of its members. */
  queue?: string;
  /**
   * With `false` it only listens: it sends no reply, no error reply and no 503, and `msg.respond`
   * returns `false`. Use that to watch subjects that another service answers.
   * @default true
   */
  reply?: boolean;
}

/**
 * Runs the pipeline on the messages of a subject, and gives each request exactly one reply. A
 * listener, which must not answer for another service, needs `reply: false`.
 *
 * @example
 * ```ts
 * import { Pipeline } from "@msgpipe/msgpipe";
 * import { json, map } from "@msgpipe/msgpipe/steps";
 * import type { NatsConnection } from "@nats-io/nats-core";
 * import { serve } from "@msgpipe/msgpipe/run";
 *
 * const double = new Pipeline(json<number>(), map((n) => n * 2));
 * const start = (nc: NatsConnection) => serve(nc, double, { subject: "double", queue: "math" });
 * ```
 */
export function serve(
  nc: Connection,
  pipeline: PipelineFn<MutableMsg, Incoming>,
  options: ServeOptions,
): Runner {
  requireRunnable("serve", pipeline, options, [
    "subject",
    "queue",
    "reply",
    "maxPending",
    "maxPendingBytes",
    "maxWaitMs",
  ]);
  const { queue, reply = true } = options;
  requireThat(typeof reply === "boolean", "serve: reply", "true or false", reply);
  const subjects = [options.subject].flat();
  requireThat(subjects.length, "serve: the number of subjects", "1 or more", 0);
  subjects.forEach((subject, index) => {
    requirePattern("serve: subject", subject);
    if (/(?:^|\.):[^.]/.test(subject)) {
      const wildcards = fillParams(subject, () => "*");
      warn(
        `serve: ${show(subject)} matches only itself, since only route reads ":name"; ` +
          `subscribe to ${show(wildcards)}`,
      );
    }
    const other = subjects.slice(0, index).find((earlier) => overlaps(earlier, subject));
    if (other) {
      throw new TypeError(
        `serve: ${show(other)} and ${show(subject)} overlap, so a message would run twice`,
      );
    }
  });
  if (queue !== undefined) requirePattern("serve: queue", queue);
  return answering(
    "serve",
    nc,
    pipeline,
    options,
    (callback) => subjects.map((subject) => nc.subscribe(subject, { queue, callback })),
  );
}
