/** The checks, at the start, that a set-up can keep order. */

import type * as js from "@nats-io/jetstream";
import { covers, overlaps } from "../../internal/subjects.ts";
import { show } from "../../internal/text/show.ts";
import { consumerKey, readEntry } from "../bucket_entry.ts";
import type { ConsumerConfig, OrderedOptions, Settings } from "../consume/options.ts";
import { findStream } from "../dead_letters/stream_check.ts";
import { ifFound, requireStream } from "../manager.ts";
import { notice } from "../notice.ts";
import { filtersOf, upstreamsOf } from "../subject_mapping/stream_routes.ts";
import { applyTransform, callOf } from "../subject_mapping/subject_transform.ts";
import { durableNameOf } from "../setup.ts";
import { setupError } from "../setup_error.ts";
import { disagreement, type Membership } from "./membership.ts";

const TOKEN = "{partition}";

const refuse = (problem: string) => setupError("PARTITIONS_UNUSABLE", `consume: ${problem}`);

/** What the checks have found. */
export interface OrderedSetup {
  /** Each partition's consumer. */
  consumers: (string | ConsumerConfig)[];
  /** What to tell `onError` once the runner has started. */
  reports: Error[];
}

/** Refuses, with the fix, a set-up that cannot keep order. */
export async function checkOrdered(
  manager: js.JetStreamManager,
  { stream, consumer, deadLetter }: Settings,
  { store, partitions = 0 }: OrderedOptions,
): Promise<OrderedSetup> {
  const name = durableNameOf(consumer);
  const filter = typeof consumer === "string" ? [] : consumer.filter_subject?.split(".") ?? [];
  const at = filter.indexOf(TOKEN);
  if (partitions ? at < 0 || at !== filter.lastIndexOf(TOKEN) : at >= 0) {
    throw refuse(
      `ordered.partitions goes with a consumer config whose filter_subject holds the token ${TOKEN} ` +
        `once, as in "events.${TOKEN}.>"; give both, or neither`,
    );
  }
  const { config } = await requireStream("consume", manager, stream);
  const key = consumerKey(stream, name);
  const { value: membership } = await readEntry<Membership>(store, key);
  const countHasChanged = !!membership && membership.partitions !== partitions;
  if (countHasChanged) {
    if (membership.members.length > 0) throw disagreement(membership, partitions);
    await requireDrained(manager, config, name, membership.partitions);
  }
  const hasTransform = partitions > 0 && checkSubjects(config, filter, partitions);
  const reports = countHasChanged && !hasTransform && deadLetter
    ? await reportOldDeadLetters(manager, deadLetter)
    : [];
  if (!partitions) return { consumers: [consumer], reports };

  const consumerOf = (number: number): ConsumerConfig => ({
    ...consumer as ConsumerConfig,
    ...(consumer as ConsumerConfig).name && { name: `${name}-${number}` },
    durable_name: `${name}-${number}`,
    filter_subject: filter.with(at, `${number}`).join("."),
  });
  const stranded = await findStranded(manager, config, consumerOf, partitions);
  // With an entry in the bucket, the workers of this count have been running, and must go on.
  if (stranded && !membership) throw refuse(stranded);
  if (stranded) reports.push(notice("PARTITIONS_CHANGED", stranded));
  if (!membership) await checkLastMessage(manager, stream, filter, partitions, hasTransform);
  return { consumers: Array.from({ length: partitions }, (_, at) => consumerOf(at)), reports };
}

function howToPartition(partitions: number): string {
  return `give the stream a subject_transform with {{partition(${partitions},1)}} in that token, ` +
    "or have publishers put partitionOf(key, partitions) there";
}

/**
 * Checks what the stream's config says of its subjects. Returns whether it partitions them itself.
 */
function checkSubjects(config: js.StreamConfig, filter: string[], partitions: number): boolean {
  const at = filter.indexOf(TOKEN);
  const wanted = filter.with(at, "0").join(".");
  const [own, sources] = [config.subject_transform, upstreamsOf(config)];
  const transforms = [
    ...own ? [own] : [],
    ...sources.flatMap((one) => one.subject_transforms ?? []),
  ];
  const patternOf = (dest: string) => dest.split(".").map((token) => callOf(token) ? "*" : token);
  const fitting = transforms.filter(({ dest }) =>
    dest && overlaps(patternOf(dest).join("."), wanted)
  );

  const calls = fitting.map(({ dest }) => callOf(dest.split(".")[at] ?? ""));
  for (const call of calls) {
    if (!call) continue;
    const count = call.name === "partition" ? Number(call.args[0]) : partitions;
    if (count === partitions && call.name !== "random") continue;
    throw refuse(
      `stream ${show(config.name)} spreads its subjects by ${call.name}(${call.args}), ` +
        `which does not match ordered.partitions, ${partitions}; make them agree`,
    );
  }
  const untouched = config.subjects?.filter((subject) => !own || !covers(own.src || ">", subject));
  if (fitting.length + sources.length === 0 && !untouched?.some((one) => overlaps(one, wanted))) {
    throw refuse(
      `no subject of stream ${show(config.name)} has a partition where ${show(filter.join("."))} ` +
        `needs one; ${howToPartition(partitions)}`,
    );
  }
  return calls.some((call) => call?.name === "partition");
}

/**
 * A wildcard in the config says nothing of what publishers send, so the newest message is looked
 * at.
 */
async function checkLastMessage(
  manager: js.JetStreamManager,
  stream: string,
  filter: string[],
  partitions: number,
  hasTransform: boolean,
): Promise<void> {
  const at = filter.indexOf(TOKEN);
  const last_by_subj = [...filter.slice(0, at), ">"].join(".");
  // A user who may not read messages directly goes without this check.
  const last = await manager.streams.getMessage(stream, { last_by_subj }).catch(() => undefined);
  const token = last?.subject.split(".")[at];
  if (token === undefined || (/^(?:0|[1-9]\d*)$/.test(token) && Number(token) < partitions)) return;
  const fix = hasTransform
    ? "it is older than the stream's transform, so have such messages worked off or purged first"
    : howToPartition(partitions);
  throw refuse(
    `the newest message of stream ${show(stream)} is on ${show(last!.subject)}, where ` +
      `${show(token)} is no partition below ${partitions}, so no consumer would get it; ${fix}`,
  );
}

/**
 * With a new count a key moves to another partition, where it could overtake its older messages.
 */
async function requireDrained(
  manager: js.JetStreamManager,
  stream: js.StreamConfig,
  name: string,
  count: number,
): Promise<void> {
  const durables = count ? Array.from({ length: count }, (_, at) => `${name}-${at}`) : [name];
  for (const durable of durables) {
    const info = await ifFound(manager.consumers.info(stream.name, durable));
    if (!info || await isDrained(manager, stream, info)) continue;
    throw refuse(
      `the count of partitions was ${count || "none"}, and consumer ${show(durable)} still has ` +
        "messages; stop the publishers, and work those off with the old count first",
    );
  }
}

/** Says so if a consumer that is left over from a higher count has messages, which nobody reads. */
async function findStranded(
  manager: js.JetStreamManager,
  stream: js.StreamConfig,
  consumerOf: (number: number) => ConsumerConfig,
  partitions: number,
): Promise<string | undefined> {
  for (let number = partitions;; number++) {
    const { durable_name: name, filter_subject: filter } = consumerOf(number);
    // A user who may ask only about the consumers in use goes without this check.
    const info = await manager.consumers.info(stream.name, name!).catch(() => undefined);
    if (!info || `${filtersOf(info.config)}` !== filter) return undefined;
    if (await isDrained(manager, stream, info)) continue;
    return `consumer ${show(name)} is left over from a count above ${partitions} partitions, and ` +
      "still has messages; stop the publishers, and work those off with the old count first";
  }
}

/** Where publishers choose the partition, `redrive` cannot know that a key has moved. */
async function reportOldDeadLetters(
  manager: js.JetStreamManager,
  subject: string,
): Promise<Error[]> {
  try {
    const { config } = (await findStream(manager, subject))!;
    const last_by_subj = applyTransform(config.subject_transform, subject);
    if (!await manager.streams.getMessage(config.name, { last_by_subj })) return [];
  } catch {
    // There is no dead letter, or this user may not read them.
    return [];
  }
  const text = `the count of partitions has changed, and the dead letters on ${show(subject)} ` +
    "still have their old subjects; send each back with redrive({ subject }), giving its key's " +
    "new subject, or it goes to its old partition, which may have no worker";
  return [notice("PARTITIONS_CHANGED", text)];
}

/** A consumer counts only what its own replica has. That may lag, so the leader is asked too. */
async function isDrained(
  manager: js.JetStreamManager,
  stream: js.StreamConfig,
  { num_pending, num_ack_pending, delivered, config }: js.ConsumerInfo,
): Promise<boolean> {
  if (num_pending + num_ack_pending > 0) return false;
  if (stream.num_replicas <= 1) return true;
  for (const next_by_subj of filtersOf(config)) {
    const query = { seq: delivered.stream_seq + 1, next_by_subj };
    // A user who may not read messages directly goes without this check.
    if (await manager.streams.getMessage(stream.name, query).catch(() => undefined)) return false;
  }
  return true;
}
