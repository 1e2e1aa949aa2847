/**
 * The server keeps one schedule for each subject, and one message for each id. This keeps a
 * `schedule` step from losing its message to another step that uses the same key or id.
 */

import { type MutableMsg, scopeOf } from "../../core/mutable_msg.ts";
import { rootOf, type Scope } from "../../core/scope.ts";
import type { Connection } from "../../internal/connection.ts";
import { peekHeaders, readHeader } from "../../internal/headers.ts";
import { warn } from "../../internal/options.ts";
import { show } from "../../internal/text/show.ts";

/** One `schedule` step. */
export interface Scheduler {
  waitOn: string;
  /** The subject that it schedules for, unless a callback gives that. */
  target: string | undefined;
}

/** What the `schedule` steps have done in one run of a pipeline. */
interface RunRecord {
  /** By the subject that it waits on, each keyed schedule. */
  keyed: Map<string, { step: Scheduler; to: string }>;
  /** By id, the steps that have arrived at it, in order. */
  ids: Map<string, Scheduler[]>;
}

const FIX = "give each step a waitOn of its own";
/** Past this many on a connection, further values of `waitOn` are not compared. */
const MAX_WAIT_ONS = 1000;

const runs = /* @__PURE__ */ new WeakMap<Scope, RunRecord>();
/** By `waitOn`, the target of the first keyed step, or `null` once there has been a warning. */
const targets = /* @__PURE__ */ new WeakMap<Connection, Map<string, string | null>>();

function recordOf(msg: MutableMsg): RunRecord {
  const run = rootOf(scopeOf(msg));
  if (!runs.has(run)) runs.set(run, { keyed: new Map(), ids: new Map() });
  return runs.get(run)!;
}

/** Warns of two keyed steps for different subjects. It may be meant, or their keys may never meet. */
export function warnIfShared(nc: Connection, { waitOn, target }: Scheduler): void {
  if (!target) return;
  if (!targets.has(nc)) targets.set(nc, new Map());
  const known = targets.get(nc)!;
  const first = known.get(waitOn);
  if (first === undefined && known.size < MAX_WAIT_ONS) known.set(waitOn, target);
  if (!first || first === target) return;
  known.set(waitOn, null);
  warn(
    `schedule: the steps for ${show(first)} and ${show(target)} both wait on ${waitOn}, so with ` +
      `the same key, one replaces or cancels the other's message; to keep both, ${FIX}`,
  );
}

/**
 * Throws if this would replace or cancel what another step has just scheduled for the same message,
 * and for another subject. `to` is `null` for a cancellation.
 */
export function claimKey(
  step: Scheduler,
  msg: MutableMsg,
  waitsOn: string,
  to: string | null,
): void {
  const { keyed } = recordOf(msg);
  const earlier = keyed.get(waitsOn);
  if (earlier && earlier.step !== step && earlier.to !== (to ?? step.target ?? earlier.to)) {
    throw new Error(
      `schedule: another step has scheduled this message with the same key and waitOn, for ` +
        `another subject, and this step would remove that; ${FIX}`,
    );
  }
  if (to === null) keyed.delete(waitsOn);
  else keyed.set(waitsOn, { step, to });
}

/**
 * The id to send, given the one in the headers. One from the step's own `headers` option stands. One
 * that an earlier step has set goes out with other sends too, so the schedule's is made from it.
 */
export function idOfOwn(
  step: Scheduler,
  msg: MutableMsg,
  given: string | undefined,
  to: string | null,
): string | undefined {
  if (!given) return undefined;
  if (given !== readHeader(peekHeaders(msg), "Nats-Msg-Id")) return given;
  const id = `${given} ${step.waitOn} ${to ?? "cancel"}`;
  const { ids } = recordOf(msg);
  if (!ids.has(id)) ids.set(id, []);
  const steps = ids.get(id)!;
  if (!steps.includes(step)) steps.push(step);
  return `${id} ${steps.indexOf(step)}`;
}
