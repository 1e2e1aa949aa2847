/** The checks on the stream that is to hold a consumer's dead letters. */

import type * as js from "@nats-io/jetstream";
import { overlaps } from "../../internal/subjects.ts";
import { show } from "../../internal/text/show.ts";
import {
  listensTo,
  MAX_HOPS,
  reads,
  subjectFromSource,
  upstreamsOf,
} from "../subject_mapping/stream_routes.ts";
import { applyTransform } from "../subject_mapping/subject_transform.ts";
import { setupError } from "../setup_error.ts";
import { addStreamCall } from "../stream_calls.ts";
import { limitOf } from "./stream_limits.ts";

/** The names of a dead letter's own headers take more than this. */
const MIN_DEAD_LETTER_BYTES = 200;

/** The subject that a runner sends its dead letters to, and the stream that stores it. */
export interface DeadLetterStream {
  subject: string;
  config: js.StreamConfig;
}

/** Refuses a stream that would lose dead letters, or feed them back. */
export async function checkDeadLetterStream(
  manager: js.JetStreamManager,
  subject: string,
  source: js.StreamConfig,
  consumers: readonly Partial<js.ConsumerConfig>[],
): Promise<DeadLetterStream> {
  const target = listensTo(source, subject) ? source : (await findStream(manager, subject))?.config;
  if (!target) {
    throw setupError(
      "DEAD_LETTER_STREAM_NOT_FOUND",
      `consume: no stream stores the dead-letter subject ${show(subject)}; ` +
        `create one with ${addStreamCall({ subjects: [subject] })}, ` +
        "or set deadLetter to false to discard failed messages",
    );
  }
  const stored = applyTransform(target.subject_transform, subject);
  const problem = await problemWithStream(manager, target, stored);
  if (problem) {
    const text = `consume: stream ${show(target.name)} ${problem}`;
    throw setupError("DEAD_LETTER_STREAM_UNUSABLE", text);
  }

  for (const arrival of await arrivalsIn(manager, source, target, stored)) {
    const reader = consumers.find((consumer) => reads(consumer, arrival));
    if (!reader) continue;
    throw setupError(
      "DEAD_LETTER_STREAM_UNUSABLE",
      `consume: consumer ${show(reader.durable_name)} of ${show(source.name)} would read its own ` +
        `dead letters on ${show(arrival)}; use a subject of another stream, or give the consumer ` +
        "a filter_subject",
    );
  }
  return { subject, config: target };
}

/** The subjects under which a message that `origin` has stored as `subject` turns up in `stream`. */
export async function arrivalsIn(
  manager: js.JetStreamManager,
  stream: js.StreamConfig,
  origin: js.StreamConfig,
  subject: string,
  hops: number = MAX_HOPS,
): Promise<string[]> {
  if (stream.name === origin.name) return [subject];
  const incoming: (string | undefined)[] = [];
  if (origin.republish && overlaps(origin.republish.src || ">", subject)) {
    const republished = applyTransform(origin.republish, subject);
    if (listensTo(stream, republished)) incoming.push(republished);
  }
  for (const source of hops > 0 ? upstreamsOf(stream) : []) {
    if (source.external) continue;
    // A stream on the way that this user may not ask about is assumed to pass nothing on.
    const upstream = source.name === origin.name
      ? origin
      : await manager.streams.info(source.name).then(({ config }) => config, () => undefined);
    const there = upstream ? await arrivalsIn(manager, upstream, origin, subject, hops - 1) : [];
    incoming.push(...there.map((one) => subjectFromSource(source, one)));
  }
  return incoming.flatMap((one) => one ? applyTransform(stream.subject_transform, one) : []);
}

/** The stream that stores a subject. A user who may not ask for its name may be allowed to list. */
export async function findStream(
  manager: js.JetStreamManager,
  subject: string,
): Promise<js.StreamInfo | undefined> {
  try {
    const [name] = await manager.streams.names(subject).next();
    return name ? await manager.streams.info(name) : undefined;
  } catch (error) {
    const listed = await manager.streams.list(subject).next().catch(() => Promise.reject(error));
    return listed[0];
  }
}

/** Why the stream cannot keep dead letters on `subject`, with the fix. */
export async function problemWithStream(
  manager: js.JetStreamManager,
  config: js.StreamConfig,
  subject: string,
): Promise<string | undefined> {
  if (config.sealed) return "is sealed, so it takes no dead letter; use another stream";
  if (config.no_ack) return "has no_ack, so it confirms no dead letter; set that to false";
  if (config.allow_msg_counter) {
    return "has allow_msg_counter, so it takes only increments; use another stream";
  }
  for (const setting of ["max_bytes", "max_msg_size"] as const) {
    if (limitOf(config[setting]) >= MIN_DEAD_LETTER_BYTES) continue;
    return `has ${setting} ${config[setting]}, in which no dead letter fits; raise that`;
  }

  const discards = "would discard dead letters, because it has";
  if (config.max_msgs_per_subject === 1 && !config.discard_new_per_subject) {
    return `${discards} max_msgs_per_subject 1; set that to -1`;
  }
  if (config.max_msgs === 1 && config.discard !== "new") {
    return `${discards} max_msgs 1; set that to -1`;
  }
  if (config.retention !== "interest") return undefined;
  for await (const consumer of manager.consumers.list(config.name)) {
    if (reads(consumer.config, subject)) return undefined;
  }
  return `${discards} interest retention and no consumer of ${show(subject)}; use limits retention`;
}
