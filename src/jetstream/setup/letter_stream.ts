/** The checks on the stream that is to hold a consumer's dead letters. */

import type * as js from "@nats-io/jetstream";
import { show } from "../../internal/text/show.ts";
import type { ConsumerConfig } from "../consume/options.ts";
import { arrivalsIn, listensTo, type LookUp, reads } from "../subject_mapping/stream_routes.ts";
import { applyTransform } from "../subject_mapping/subject_transform.ts";
import { setupError } from "../setup_error.ts";

/** Refuses a stream that would lose letters, or feed them back. Returns its limit on one message. */
export async function checkLetterStream(
  manager: js.JetStreamManager,
  subject: string,
  source: js.StreamConfig,
  consumers: readonly ConsumerConfig[],
): Promise<number> {
  const letters = listensTo(source, subject) ? source : await findStream(manager, subject);
  if (!letters) {
    throw setupError(
      "DEAD_LETTER_STREAM_NOT_FOUND",
      `consume: no stream stores the dead-letter subject ${show(subject)}; ` +
        "create one, or set deadLetter to false to discard failed messages",
    );
  }
  const stored = applyTransform(letters.subject_transform, subject);
  const problem = await problemWith(manager, letters, stored);
  if (problem) {
    const text = `consume: stream ${show(letters.name)} ${problem}`;
    throw setupError("DEAD_LETTER_STREAM_UNUSABLE", text);
  }

  // A stream on the way that may not be looked at is taken to pass no letters on.
  const lookUp: LookUp = (name) =>
    manager.streams.info(name).then(({ config }) => config, () => undefined);
  for (const arrival of await arrivalsIn(source, letters, stored, lookUp)) {
    const reader = consumers.find((consumer) => reads(consumer, arrival));
    if (!reader) continue;
    throw setupError(
      "DEAD_LETTER_STREAM_UNUSABLE",
      `consume: consumer ${show(reader.durable_name)} of ${show(source.name)} would read its own ` +
        `dead letters on ${show(arrival)}; use a subject of another stream, or give the consumer ` +
        "a filter_subject",
    );
  }
  return letters.max_msg_size > 0 ? letters.max_msg_size : Infinity;
}

/** Asks for the one stream's name and config. A user who may not do that may be allowed to list. */
async function findStream(
  manager: js.JetStreamManager,
  subject: string,
): Promise<js.StreamConfig | undefined> {
  try {
    const [name] = await manager.streams.names(subject).next();
    return name ? (await manager.streams.info(name)).config : undefined;
  } catch (error) {
    const listed = await manager.streams.list(subject).next().catch(() => Promise.reject(error));
    return listed[0]?.config;
  }
}

async function problemWith(
  manager: js.JetStreamManager,
  config: js.StreamConfig,
  subject: string,
): Promise<string | undefined> {
  const discards = "would discard dead letters, because it has";
  if (config.sealed) return "is sealed, so it takes no dead letter; use another stream";
  if (config.no_ack) return "has no_ack, so it confirms no dead letter; set that to false";
  if (config.max_msgs_per_subject === 1 && !config.discard_new_per_subject) {
    return `${discards} max_msgs_per_subject 1; set that to -1`;
  }
  if (config.retention !== "interest") return undefined;
  for await (const consumer of manager.consumers.list(config.name)) {
    if (reads(consumer.config, subject)) return undefined;
  }
  return `${discards} interest retention and no consumer of ${show(subject)}; use limits retention`;
}
