/** Whether a stream can keep a schedule and publish it. The server confirms some that it cannot. */

import type * as js from "@nats-io/jetstream";
import type { MsgHdrs } from "../../core/client_types.ts";
import { Rejected } from "../../core/errors.ts";
import type { MutableMsg } from "../../core/mutable_msg.ts";
import type { Connection } from "../../internal/connection.ts";
import { showMade } from "../../internal/headers.ts";
import { isUnanswered, markNatsFault } from "../../internal/nats_fault/nats_fault.ts";
import { toHeaders } from "../../internal/outgoing_headers.ts";
import { overlaps } from "../../internal/subjects.ts";
import { show } from "../../internal/text/show.ts";
import type { JetStreamOptions } from "../manager.ts";
import { addStreamCall, updateStreamCall } from "../stream_calls.ts";
import { listensTo, reads } from "../subject_mapping/stream_routes.ts";
import { askServer } from "../ask_server.ts";
import { CANCEL_TOKEN, dueHeaders, knowsSchedules } from "./schedule_format.ts";

/** How long a stream's config is trusted before it is asked for again. */
const FRESH_MS = 5000;

/**
 * Gives the config of the stream in which schedules wait, and throws if it would confirm them and
 * never publish them. That is no fault of a message, so the error is a transient one.
 */
export function scheduleStream(
  nc: Connection,
  options: JetStreamOptions,
  waitOn: string,
  target: string | undefined,
): () => js.StreamConfig | Promise<js.StreamConfig> {
  const waiting = `${waitOn}.*`;
  const ask = <Answer>(call: string, body?: object) => askServer<Answer>(nc, options, call, body);

  async function streamOn(subject: string): Promise<js.StreamConfig | undefined> {
    const { streams } = await ask<{ streams: string[] | null }>("STREAM.NAMES", { subject });
    return streams?.[0]
      ? (await ask<js.StreamInfo>(`STREAM.INFO.${streams[0]}`)).config
      : undefined;
  }

  /** One stream has to store both subjects. If one stores the target, it must be that one. */
  async function howToStore(): Promise<string> {
    const other = target ? await streamOn(target) : undefined;
    if (other) {
      const subjects = [...other.subjects, waiting];
      const fix = howToAllow(other, { subjects });
      return other.sources?.length ? fix : `add it to stream ${show(other.name)}, and ${fix}`;
    }
    const subjects = target ? [waiting, target] : [`${waitOn.split(".")[0]}.>`];
    return `create one with ${addStreamCall({ subjects, allow_msg_schedules: true })}`;
  }

  async function find(): Promise<js.StreamConfig> {
    const config = await streamOn(`${waitOn}.${CANCEL_TOKEN}`);
    if (!config) throw new Error(`schedule: no stream stores ${waiting}; ${await howToStore()}`);
    const problem = problemWith(config, waiting) ?? await readerIn(config);
    if (problem) throw new Error(`schedule: stream ${show(config.name)} ${problem}`);
    return config;
  }

  async function readerIn({ name, retention }: js.StreamConfig): Promise<string | undefined> {
    if (retention !== "workqueue") return;
    for (let offset = 0;;) {
      const { consumers } = await ask<{ consumers: js.ConsumerInfo[] }>(`CONSUMER.LIST.${name}`, {
        offset,
      });
      if (!consumers?.length) return;
      const reader = consumers.find(({ config }) => reads(config, waiting));
      if (reader) {
        return `is a work queue, and its consumer ${show(reader.name)} reads ${waiting}, so its ` +
          "ack would cancel each schedule; give it a filter that leaves those subjects out";
      }
      offset += consumers.length;
    }
  }

  let known: js.StreamConfig | Promise<js.StreamConfig> | undefined;
  let knownUntil = 0;
  return () => {
    if (known && performance.now() < knownUntil) return known;
    knownUntil = Infinity;
    return known = find().then((config) => {
      knownUntil = performance.now() + FRESH_MS;
      return known = config;
    }, (error) => {
      known = undefined;
      throw markNatsFault(error, () => isUnanswered(error));
    });
  };
}

/** The server allows no schedules in a stream that has sources, or that refuses messages when it is full. */
function howToAllow(config: js.StreamConfig, more: Partial<js.StreamConfig> = {}): string {
  if (config.sources?.length) {
    return "move these subjects to a stream without sources, which rule out schedules";
  }
  const settings = { ...more, allow_msg_schedules: true };
  let what = "set its allow_msg_schedules to true";
  if (config.discard === "new") {
    Object.assign(settings, { discard: "old", discard_new_per_subject: false });
    what += ', and its discard to "old", which drops the oldest messages when it is full,';
  }
  return `${what} with ${updateStreamCall(config.name, settings)}`;
}

function problemWith(config: js.StreamConfig, waiting: string): string | undefined {
  if (!config.allow_msg_schedules) {
    return knowsSchedules(config)
      ? `does not allow schedules; ${howToAllow(config)}`
      : "is on a server that cannot schedule; that needs nats-server 2.12, and allow_msg_schedules";
  }
  if (config.retention === "interest") {
    return "has interest retention, which keeps no schedule; use limits or workqueue";
  }
  const transform = config.subject_transform;
  if (transform && overlaps(transform.src || ">", waiting)) {
    return `transforms ${waiting}, so schedules could not be told apart; choose another waitOn`;
  }
}

/** A schedule that is about to be stored. */
interface Planned {
  waitOn: string;
  /** Its own subject, below `waitOn`. */
  waitsOn: string;
  to: string;
  /** Whether `to` is the same for every message. */
  isFixed: boolean;
  at: number;
  headers: MsgHdrs | undefined;
}

/** The server looks for due messages a few times a second. */
const FIRING_MS = 1000;

/** Rejects a message that the stream could not publish when it is due. Nobody would hear of that. */
export function checkFits(stream: js.StreamConfig, msg: MutableMsg, planned: Planned): void {
  const { waitOn, waitsOn, to, isFixed, at, headers } = planned;
  if (to.startsWith(`${waitOn}.`) || !listensTo(stream, to)) {
    const right = `one of stream ${show(stream.name)}, outside ${waitOn}`;
    const call = updateStreamCall(stream.name, { subjects: [...stream.subjects, to] });
    const fix = isFixed ? `; if no other stream stores it, add it with ${call}` : "";
    throw new Rejected(
      400,
      `schedule: the subject must be ${right}, not ${showMade(to, msg)}${fix}`,
    );
  }
  const maxAgeMs = stream.max_age / 1e6;
  if (maxAgeMs > 0 && at + FIRING_MS > Date.now() + maxAgeMs) {
    const text = `its max_age of ${maxAgeMs} ms would remove the message before it is due`;
    throw new Rejected(400, `schedule: stream ${show(stream.name)} cannot keep it: ${text}`);
  }
  if (stream.max_msg_size > 0) {
    const kept = [...headers ?? []].filter(([name]) => name !== "Nats-Msg-Id");
    const size = msg.data.length + toHeaders([...kept, ...dueHeaders(waitsOn)]).encode().length;
    if (size > stream.max_msg_size) {
      const limit = `the max_msg_size of stream ${show(stream.name)} is ${stream.max_msg_size}`;
      throw new Rejected(413, `schedule: the due message would be ${size} bytes; ${limit}`);
    }
  }
}
