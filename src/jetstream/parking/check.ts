/** The checks that parked messages can be neither lost nor left behind. */

import type * as js from "@nats-io/jetstream";
import type { Bucket, Connection } from "../../internal/connection.ts";
import { covers, overlaps } from "../../internal/subjects.ts";
import { messageOf, show } from "../../internal/text/show.ts";
import { consumerKey, readEntry, updateEntry } from "../bucket_entry.ts";
import type { Settings } from "../consume/options.ts";
import { arrivalsIn, findStream } from "../dead_letters/stream_check.ts";
import { limitOf } from "../dead_letters/stream_limits.ts";
import { ifFound, requireStream } from "../manager.ts";
import { durableNameOf } from "../setup.ts";
import { setupError } from "../setup_error.ts";
import { addStreamCall } from "../stream_calls.ts";
import { reads } from "../subject_mapping/stream_routes.ts";
import { prefixOf } from "./parked_message.ts";

/** Where a consumer parks its keys. It is a stored format: an entry of the bucket. */
export interface ParkingPlace {
  /** The `park` option. */
  park: string;
  /** The stream that stores it. */
  stream: string;
  /** The `partitions` option, or 0 without it. */
  partitions: number;
}

/** What the checks at the start have found. */
export interface ParkingSetup {
  place: ParkingPlace;
  /** The config of the stream that is consumed. */
  source: js.StreamConfig;
}

const placeKey = (stream: string, durable: string) => `${consumerKey(stream, durable)}.parking`;

/** Where the consumer has last parked a key, if it ever has. */
export async function readPlace(
  store: Bucket,
  stream: string,
  durable: string,
): Promise<ParkingPlace | undefined> {
  return (await readEntry<ParkingPlace>(store, placeKey(stream, durable))).value;
}

/** Called before a key is parked, so that any process can find it. */
export function recordPlace(settings: Settings, place: ParkingPlace): Promise<void> {
  const key = placeKey(settings.stream, durableNameOf(settings.consumer));
  return updateEntry<ParkingPlace>(
    settings.ordered!.store,
    key,
    (recorded) => recorded && isSame(recorded, place) ? undefined : place,
  );
}

function isSame(a: ParkingPlace, b: ParkingPlace): boolean {
  return a.park === b.park && a.stream === b.stream && a.partitions === b.partitions;
}

/**
 * Refuses a parking stream that could lose messages, and a start that would pass parked keys by.
 */
export async function checkParking(
  nc: Connection,
  manager: js.JetStreamManager,
  settings: Settings,
  consumers: readonly (string | Partial<js.ConsumerConfig>)[],
): Promise<ParkingSetup | undefined> {
  const { park, partitions = 0 } = settings.ordered!;
  if (park === undefined) return void await requireNoneStranded(manager, settings, undefined);

  const { config: source } = await requireStream("consume", manager, settings.stream);
  const subjects = `${prefixOf(park, source.name, durableNameOf(settings.consumer))}.>`;
  const config = (await findStream(manager, subjects))?.config;
  if (!config) {
    const { num_replicas } = source;
    const call = addStreamCall({
      subjects: [`${park}.>`],
      ...num_replicas > 1 && { num_replicas },
    });
    throw setupError(
      "PARKING_STREAM_NOT_FOUND",
      `consume: no stream stores the subjects below ordered.park, ${show(park)}; ` +
        `create one with ${call}`,
    );
  }
  const problem = problemWithParking(config, subjects, source, nc.info?.version) ??
    await whoWouldRead(manager, config, subjects, source, consumers);
  if (problem) {
    throw setupError("PARKING_STREAM_UNUSABLE", `consume: stream ${show(config.name)} ${problem}`);
  }
  const place = { park, stream: config.name, partitions };
  await requireNoneStranded(manager, settings, place);
  return { place, source };
}

/** Why the stream cannot keep the messages that are parked on `subjects`, with the fix. */
export function problemWithParking(
  config: js.StreamConfig,
  subjects: string,
  source: js.StreamConfig,
  serverVersion = "",
): string | undefined {
  const { subject_transform: transform, discard } = config;
  if (!config.subjects?.some((pattern) => covers(pattern, subjects))) {
    return `stores only some of ${show(subjects)}; give it that subject`;
  }
  if (transform && overlaps(transform.src || ">", subjects)) {
    return "has a subject_transform, which would move parked messages; use another stream";
  }
  for (const setting of ["sealed", "no_ack", "deny_purge", "allow_msg_counter"] as const) {
    if (config[setting]) return `has ${setting}, so it cannot hold parked keys; use another stream`;
  }

  const drops = "could drop parked messages, because it has";
  if (config.retention !== "limits") {
    return `${drops} ${config.retention} retention; use a stream with limits retention`;
  }
  if (config.max_age > 0) return `${drops} a max_age; set that to 0`;
  for (const setting of ["max_msgs", "max_bytes"] as const) {
    if (limitOf(config[setting]) === Infinity || discard === "new") continue;
    return `${drops} ${setting} and discards old messages; set its discard to "new"`;
  }
  if (limitOf(config.max_msgs_per_subject) < Infinity && !config.discard_new_per_subject) {
    return `${drops} max_msgs_per_subject; set that to -1`;
  }
  if (limitOf(config.max_bytes) < Infinity && serverVersion.startsWith("2.9.")) {
    return `${drops} max_bytes, for which nats-server 2.9 discards old messages; use max_msgs`;
  }

  const than = `unlike stream ${show(source.name)}`;
  if (config.storage === "memory" && source.storage !== "memory") {
    return `${drops} memory storage, ${than}; use a stream with file storage`;
  }
  if (config.num_replicas < source.num_replicas) {
    return `${drops} only ${config.num_replicas} of ${source.num_replicas} replicas, ${than}; ` +
      "raise its num_replicas";
  }
}

async function whoWouldRead(
  manager: js.JetStreamManager,
  parking: js.StreamConfig,
  subjects: string,
  source: js.StreamConfig,
  consumers: readonly (string | Partial<js.ConsumerConfig>)[],
): Promise<string | undefined> {
  for (const arrival of await arrivalsIn(manager, source, parking, subjects)) {
    for (const given of consumers) {
      const name = durableNameOf(given);
      const existing = await ifFound(manager.consumers.info(source.name, name));
      const configs = [existing?.config, typeof given === "string" ? undefined : given];
      if (!configs.some((config) => config && reads(config, arrival))) continue;
      return `would give consumer ${show(name)} its own parked messages, on ${show(arrival)}; ` +
        "use a subject of another stream, or give the consumer a filter_subject";
    }
  }
}

/**
 * Refuses to work while keys are parked anywhere but at `place`: their later messages would run.
 */
export async function requireNoneStranded(
  manager: js.JetStreamManager,
  { stream, consumer, ordered }: Settings,
  place: ParkingPlace | undefined,
): Promise<void> {
  const durable = durableNameOf(consumer);
  const recorded = await readPlace(ordered!.store, stream, durable).catch((error) => {
    // A user who may read only the bucket's other keys cannot have parked anything.
    if (place || !/permissions violation/i.test(messageOf(error))) throw error;
  });
  if (!recorded || (place && isSame(recorded, place))) return;
  const last_by_subj = `${prefixOf(recorded.park, stream, durable)}.>`;
  if (!await ifFound(manager.streams.getMessage(recorded.stream, { last_by_subj }))) return;
  const partitions = recorded.partitions ? `${recorded.partitions} partitions` : "no partitions";
  throw setupError(
    "KEYS_PARKED",
    `consume: consumer ${show(durable)} has parked keys in stream ${
      show(recorded.stream)
    }, whose ` +
      `later messages would overtake them; run it with ordered.park ${show(recorded.park)} and ` +
      `${partitions} until they have drained, or purge ${show(last_by_subj)} to discard them`,
  );
}
