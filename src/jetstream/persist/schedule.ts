import { createInbox } from "@nats-io/nats-core";
import type { MsgHdrs } from "../../core/client_types.ts";
import { Rejected } from "../../core/errors.ts";
import { type MutableMsg, scopeOf } from "../../core/mutable_msg.ts";
import { isThenable } from "../../core/run_steps.ts";
import type { Scope } from "../../core/scope.ts";
import type { SameValue } from "../../core/step_flow.ts";
import { then } from "../../internal/async/then.ts";
import type { Connection } from "../../internal/connection.ts";
import { defineStep } from "../../internal/define_step.ts";
import { peekHeaders, readHeader, showMade } from "../../internal/headers.ts";
import { waitForNats } from "../../internal/nats_fault/waits.ts";
import {
  requireDelay,
  requireFunction,
  requireMethods,
  requireOptions,
  requireThat,
  warn,
} from "../../internal/options.ts";
import { headersFor, type HeadersOption, toHeaders } from "../../internal/outgoing_headers.ts";
import type { StepPath } from "../../internal/step_path/step_path.ts";
import { runOf } from "../../internal/runner_facts.ts";
import type { Callback } from "../../internal/step_types.ts";
import { checkKey, type KeyOption } from "../../internal/store/keys.ts";
import { requireSubject, subjectOf } from "../../internal/subjects.ts";
import { bytesToSend } from "../../internal/text/pooled.ts";
import type { JetStreamOptions } from "../manager.ts";
import { publisherOf } from "./publisher.ts";
import { outputId } from "./output_id.ts";
import {
  CANCEL_TOKEN,
  cancelHeaders,
  scheduleHeaders,
  sweepHeaders,
  tokenOf,
} from "./schedule_format.ts";
import { claimKey, idOfOwn, type ScheduleStep, warnIfShared } from "./schedule_rivals.ts";
import { checkFits, scheduleStream } from "./schedule_stream.ts";

/**
 * A time, or a callback that gives it. Its `null` cancels.
 * @internal
 */
export type When<Time, T, C> = Time | Callback<T, Time | null | PromiseLike<Time | null>, C>;

/** Options for {@linkcode schedule}. It takes one of `at` and `delayMs`. */
export interface ScheduleOptions<T = unknown, C = unknown> {
  /** When it is due: a `Date`, Unix milliseconds, or ISO text with a zone. A past time is now. */
  at?: When<Date | number | string, T, C>;
  /** How long from now it is due, in milliseconds. */
  delayMs?: When<number, T, C>;
  /** It waits on this subject and one more token, in the stream of the subject that it is for. */
  waitOn: string;
  /**
   * A later message with the same key replaces the schedule, or cancels it if its time is `null`.
   */
  key?: KeyOption<T, C>;
  /**
   * How long the stream has to confirm, in milliseconds.
   * @default 5000
   */
  timeoutMs?: number;
  /** Headers for this send only. They replace any of the same name, and are never replied. */
  headers?: HeadersOption<T, C>;
  /** The client's JetStream options, such as `domain`. */
  jetstream?: JetStreamOptions;
}

/**
 * A step that stores the message now, for the server to publish to `subject` when it is due. It
 * needs nats-server 2.12, and a stream with `allow_msg_schedules`.
 *
 * @example
 * ```ts
 * import { Pipeline } from "@msgpipe/msgpipe";
 * import { json } from "@msgpipe/msgpipe/steps";
 * import { type Connection, schedule } from "@msgpipe/msgpipe/jetstream";
 *
 * const reminding = (nc: Connection) => new Pipeline(
 *   json<{ id: string; paid: boolean }>(),
 *   schedule(nc, "reminders.due", {
 *     waitOn: "reminders.waiting",
 *     key: (order) => order.id,
 *     delayMs: (order) => order.paid ? null : 3 * 24 * 3_600_000,
 *   }),
 * );
 * ```
 */
export function schedule<T, C = unknown>(
  nc: Connection,
  subject: string | Callback<T, string | PromiseLike<string>, C>,
  options: ScheduleOptions<T, C>,
): (msg: MutableMsg<T, C>) => Promise<MutableMsg<T> & SameValue> {
  requireMethods("schedule: nc", nc, "publish", "subscribe", "request");
  const known = ["at", "delayMs", "waitOn", "key", "headers", "timeoutMs", "jetstream"];
  requireOptions("schedule", options, known);
  const { waitOn, key, jetstream } = options as ScheduleOptions;
  const target = subjectOf("schedule", subject);
  requireSubject("schedule: waitOn", waitOn);
  const isWaiting = target.detail?.startsWith(`${waitOn}.`);
  requireThat(!isWaiting, "schedule: subject", "outside waitOn", subject);
  const dueTime = dueTimeOf(options.at, options.delayMs);
  if (key !== undefined) requireFunction("schedule: key", key);
  const settings = { ...jetstream, timeout: options.timeoutMs ?? jetstream?.timeout };
  if (settings.timeout !== undefined) requireDelay("schedule: timeoutMs", settings.timeout);
  const headersOf = headersFor("schedule", options.headers);
  const streamOf = scheduleStream(nc, settings, waitOn, target.detail);
  const publisher = publisherOf(nc);
  const self: ScheduleStep = { nc, waitOn, target: target.detail };
  if (key) warnIfShared(self);
  let hasWarned = false;
  let sweeping: Promise<unknown> | undefined;

  /**
   * A step may have set the header for a later `persist`. In this step's option it can only be a
   * mistake.
   */
  function checkUnscheduled(msg: MutableMsg, headers: MsgHdrs | undefined): void {
    const pattern = readHeader(headers, "Nats-Schedule");
    if (!pattern) return;
    const advice = "at or delayMs gives the time. To send a schedule of your own, use persist";
    if (pattern !== readHeader(peekHeaders(msg), "Nats-Schedule")) {
      throw new Rejected(400, `schedule takes no Nats-Schedule header: ${advice}`);
    }
    if (!hasWarned) warn(`schedule ignores the message's Nats-Schedule header: ${advice}`);
    hasWarned = true;
  }

  /** A sweep follows, unless one is under way, so that the stream keeps only the latest few. */
  function cancel(waitsOn: string, id: string | undefined, scope: Scope): Promise<unknown> {
    const send = (id: string | undefined, own: [string, string[]][]) => {
      const all = toHeaders([...idHeader(id), ...own]);
      return publisher.send(`${waitOn}.${CANCEL_TOKEN}`, new Uint8Array(), all, scope, settings);
    };
    const cancelled = send(id, cancelHeaders(waitsOn));
    if (sweeping) return cancelled;
    // If it fails, the next makes up for it.
    sweeping = send(id && `${id}.sweep`, sweepHeaders()).catch(() => {})
      .then(() => sweeping = undefined);
    return Promise.all([cancelled, sweeping]);
  }

  const pass = (stepPath: StepPath) => void stepPath.countOutput(waitOn);
  return defineStep("schedule", async (msg) => {
    // Only promises are awaited, as in `persist`.
    let at = dueTime(msg);
    if (isThenable(at)) at = await at;
    let headers = headersOf(msg);
    if (isThenable(headers)) headers = await headers;
    checkUnscheduled(msg, headers);
    const derivedId = outputId(msg, waitOn, headers);
    if (at === null && !key) return msg;
    let to = at === null ? null : target.of(msg);
    if (isThenable(to)) to = await to;
    let name = key?.(msg.value, msg);
    if (isThenable(name)) name = await name;
    const keyToken = key && tokenOf(checkKey("schedule", name, msg));
    const id = idOfOwn(self, msg, headers, to, keyToken) ?? derivedId;
    const waitsOn = `${waitOn}.${keyToken ?? tokenOf(id ?? unique())}`;
    if (key) claimKey(self, msg, waitsOn, to);
    // As in `persist`. A server that restarts also forgets the id of a schedule that has fired.
    const outputs = id ? runOf(msg)?.delivery : undefined;
    if (outputs?.hasOutput(waitOn, id!)) return msg;

    let stream = streamOf();
    if (isThenable(stream)) stream = await waitForNats(scopeOf(msg), stream);
    if (at === null || to === null) {
      await cancel(waitsOn, id, scopeOf(msg));
      return msg;
    }
    checkFits(stream, msg, { waitOn, waitsOn, to, isFixed: !!target.detail, at, headers });
    const all = toHeaders([...headers ?? [], ...idHeader(id), ...scheduleHeaders(to, at)]);
    await publisher.send(waitsOn, bytesToSend(msg), all, scopeOf(msg), settings);
    outputs?.addOutput(waitOn, id!);
    return msg;
  }, { detail: target.detail, nc, stores: waitOn, pass });
}

function idHeader(id: string | undefined): [string, string[]][] {
  return id ? [["Nats-Msg-Id", [id]]] : [];
}

/** For a message with no key and no id. `crypto.randomUUID` is missing on a page without HTTPS. */
function unique(): string {
  return createInbox("new").replace(".", "-");
}

/** The server counts nanoseconds in 64 bits. A time past their end would be due at once. */
const LATEST = /* @__PURE__ */ Date.UTC(2262, 0);
const ISO_TIME = /^(\d{4}-\d\d-\d\d)(?:T\d\d:\d\d(?::\d\d(?:\.\d+)?)?(?:Z|[+-]\d\d:\d\d))?$/;

function timeOf(at: unknown): number {
  if (typeof at === "number" || at instanceof Date) return Number(at);
  const day = typeof at === "string" ? at.match(ISO_TIME)?.[1] : undefined;
  // `Date.parse` takes 30 February for a day in March.
  return day && new Date(day).toJSON()?.startsWith(day) ? Date.parse(at as string) : NaN;
}

/** Checks `at` and `delayMs`. Returns what gives a message's Unix time in milliseconds, or `null`. */
function dueTimeOf(
  at: unknown,
  delayMs: unknown,
): (msg: MutableMsg) => number | null | Promise<number | null> {
  const isDelay = at === undefined;
  if (isDelay === (delayMs === undefined)) {
    throw new TypeError("schedule: give one of at and delayMs");
  }
  const [what, option, right] = isDelay
    ? ["schedule: delayMs", delayMs, "milliseconds that end before the year 2262"]
    : ["schedule: at", at, "a Date, Unix milliseconds or ISO text with a zone, before 2262"];

  function read(given: unknown): number | undefined {
    const time = !isDelay ? timeOf(given) : typeof given === "number" ? Date.now() + given : NaN;
    return Number.isFinite(time) && time < LATEST ? Math.max(Math.ceil(time), 1000) : undefined;
  }

  if (typeof option !== "function") requireThat(read(option), what, right, option);
  return (msg) =>
    then(typeof option === "function" ? option(msg.value, msg) : option, (given) => {
      const time = given === null ? null : read(given);
      if (time !== undefined) return time;
      const shown = given instanceof Date
        ? given.toJSON() ?? "an invalid Date"
        : showMade(given, msg);
      throw new Rejected(400, `${what} must be ${right}, or null, not ${shown}`);
    });
}
