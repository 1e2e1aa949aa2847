/**
 * The server keeps one schedule for each subject, and one message for each id. This keeps a
 * `schedule` step from losing its message to another step that uses the same key or id.
 */

import type { MutableMsg } from "../../core/mutable_msg.ts";
import type { MsgHdrs } from "../../core/client_types.ts";
import type { Connection } from "../../internal/connection.ts";
import { peekHeaders, readHeader } from "../../internal/headers.ts";
import { warn } from "../../internal/options.ts";
import { factsOf } from "../../internal/runner_facts.ts";
import { stepPathOf } from "../../internal/step_path/step_path.ts";
import { show } from "../../internal/text/show.ts";
import { fingerprintOf } from "./output_id.ts";

/** One `schedule` step. */
export interface ScheduleStep {
  nc: Connection;
  waitOn: string;
  /** The subject that it schedules for, unless a callback gives that. */
  target: string | undefined;
}

/** What the keyed `schedule` steps of one connection have done. */
interface ConnectionRecord {
  /** By `waitOn`, the fixed target of the first step. */
  targets: Map<string, string>;
  /** The latest schedules, by the subject that each waits on. */
  latest: Map<string, { step: object; to: string }>;
  /** The values of `waitOn` for which there has been a warning. */
  warned: Set<string>;
}

const FIX = "give each step a waitOn of its own";
/** A list of a connection starts over when it has this many entries. */
const MAX_REMEMBERED = 1000;

const connections = /* @__PURE__ */ new WeakMap<Connection, ConnectionRecord>();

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
function warnOnce({ nc, waitOn }: ScheduleStep, text: string): void {
  const { warned } = connectionRecordOf(nc);
  if (!warned.has(waitOn)) warn(`schedule: ${text}; to keep both, ${FIX}`);
  warned.add(waitOn);
}

/** Warns of two keyed steps with different fixed subjects, before any message has come. */
export function warnIfShared(step: ScheduleStep): void {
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
  step: ScheduleStep,
  msg: MutableMsg,
  waitsOn: string,
  to: string | null,
): void {
  const keyed = factsOf(msg).keyedSchedules ??= new Map();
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
  step: ScheduleStep,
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
  const ids = factsOf(msg).scheduleIds ??= new Map();
  if (!ids.has(id)) ids.set(id, []);
  const steps = ids.get(id)!;
  if (!steps.includes(step)) steps.push(step);
  return `${id} ${steps.indexOf(step)}`;
}
