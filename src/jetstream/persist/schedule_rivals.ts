/**
 * The server keeps one schedule for each subject, and one message for each id. This keeps a
 * `schedule` step from losing its message to another step that uses the same key or id.
 */

import { type MutableMsg, scopeOf } from "../../core/mutable_msg.ts";
import { rootOf, type Scope } from "../../core/scope.ts";
import type { MsgHdrs } from "../../core/client_types.ts";
import type { Connection } from "../../internal/connection.ts";
import { peekHeaders, readHeader } from "../../internal/headers.ts";
import { warn } from "../../internal/options.ts";
import { stepPathOf } from "../../internal/step_path/step_path.ts";
import { show } from "../../internal/text/show.ts";
import { fingerprintOf } from "./output_id.ts";

/** One `schedule` step. */
export interface Scheduler {
  nc: Connection;
  waitOn: string;
  /** The subject that it schedules for, unless a callback gives that. */
  target: string | undefined;
}

/** A keyed schedule. */
interface Claim {
  step: Scheduler;
  to: string;
}

/** What the keyed `schedule` steps of one connection have done. */
interface ConnectionRecord {
  /** By `waitOn`, the fixed target of the first step. */
  targets: Map<string, string>;
  /** The latest schedules, by the subject that each waits on. */
  latest: Map<string, Claim>;
  /** The values of `waitOn` for which there has been a warning. */
  warned: Set<string>;
}

/** What the `schedule` steps have done in one run of a pipeline. */
interface RunRecord {
  /** By the subject that it waits on, each keyed schedule. */
  keyed: Map<string, Claim>;
  /** By id, the steps that have arrived at it, in order. */
  ids: Map<string, Scheduler[]>;
}

const FIX = "give each step a waitOn of its own";
/** A list of a connection starts over when it has this many entries. */
const MAX_REMEMBERED = 1000;

const runs = /* @__PURE__ */ new WeakMap<Scope, RunRecord>();
const connections = /* @__PURE__ */ new WeakMap<Connection, ConnectionRecord>();

function recordOf(msg: MutableMsg): RunRecord {
  const run = rootOf(scopeOf(msg));
  if (!runs.has(run)) runs.set(run, { keyed: new Map(), ids: new Map() });
  return runs.get(run)!;
}

function connectionRecordOf(nc: Connection): ConnectionRecord {
  let record = connections.get(nc);
  if (!record) {
    connections.set(nc, record = { targets: new Map(), latest: new Map(), warned: new Set() });
  }
  for (const list of [record.targets, record.latest, record.warned]) {
    if (list.size >= MAX_REMEMBERED) list.clear();
  }
  return record;
}

/** These cases are no errors, because a program may mean one step to replace another's schedule. */
function warnOnce({ nc, waitOn }: Scheduler, text: string): void {
  const { warned } = connectionRecordOf(nc);
  if (!warned.has(waitOn)) warn(`schedule: ${text}; to keep both, ${FIX}`);
  warned.add(waitOn);
}

/** Warns of two keyed steps with different fixed subjects, before any message has come. */
export function warnIfShared(step: Scheduler): void {
  const { nc, waitOn, target } = step;
  if (!target) return;
  const { targets } = connectionRecordOf(nc);
  const first = targets.get(waitOn) ?? target;
  targets.set(waitOn, first);
  if (first === target) return;
  warnOnce(
    step,
    `the steps for ${show(first)} and ${show(target)} both wait on ${waitOn}, so with the same ` +
      "key, one replaces or cancels the other's message",
  );
}

/**
 * Throws if this would replace or cancel what another step has just scheduled for the same message,
 * and for another subject. It warns if only one of those two holds. `to` is `null` for a
 * cancellation.
 */
export function claimKey(
  step: Scheduler,
  msg: MutableMsg,
  waitsOn: string,
  to: string | null,
): void {
  const { keyed } = recordOf(msg);
  const { latest } = connectionRecordOf(step.nc);
  const isOfThisMessage = keyed.has(waitsOn);
  const earlier = keyed.get(waitsOn) ?? latest.get(waitsOn);
  if (earlier && earlier.step !== step) {
    const isForAnotherSubject = earlier.to !== (to ?? step.target ?? earlier.to);
    if (isOfThisMessage && isForAnotherSubject) {
      throw new Error(
        "schedule: another step has scheduled this message with the same key and waitOn, for " +
          `another subject, and this step would remove that; ${FIX}`,
      );
    }
    if (isForAnotherSubject || (isOfThisMessage && to !== null)) {
      warnOnce(
        step,
        `one step removes what another has scheduled with the same key on ${step.waitOn}`,
      );
    }
  }
  for (const claims of [keyed, latest]) {
    if (to === null) claims.delete(waitsOn);
    else claims.set(waitsOn, { step, to });
  }
}

/**
 * The id to send, if the headers have one. One from the step's own `headers` option stands. One
 * that an earlier step has set goes out with other sends and parts too, so the schedule's is made
 * from it.
 */
export function idOfOwn(
  step: Scheduler,
  msg: MutableMsg,
  headers: MsgHdrs | undefined,
  to: string | null,
  keyToken: string | undefined,
): string | undefined {
  const given = readHeader(headers, "Nats-Msg-Id");
  if (!given) return undefined;
  if (given !== readHeader(peekHeaders(msg), "Nats-Msg-Id")) return given;
  // Not the part's number: a part with an id of its own is a duplicate wherever it stands.
  const which = keyToken ?? (stepPathOf(msg).depth > 0 ? fingerprintOf(msg.data, undefined) : "-");
  const id = `${given} ${step.waitOn} ${to ?? "cancel"} ${which}`;
  const { ids } = recordOf(msg);
  if (!ids.has(id)) ids.set(id, []);
  const steps = ids.get(id)!;
  if (!steps.includes(step)) steps.push(step);
  return `${id} ${steps.indexOf(step)}`;
}
