/** The checks, at the start, that a set-up can keep order. */

import type * as js from "@nats-io/jetstream";
import { covers, overlaps } from "../../internal/subjects.ts";
import { show } from "../../internal/text/show.ts";
import { consumerKey, readEntry } from "../bucket_entry.ts";
import type { ConsumerConfig, OrderedOptions, Settings } from "../consume/options.ts";
import { ifFound, requireStream } from "../manager.ts";
import { filtersOf } from "../subject_mapping/stream_routes.ts";
import { callOf } from "../subject_mapping/subject_transform.ts";
import { durableNameOf } from "../setup/preflight.ts";
import { setupError } from "../setup_error.ts";
import { disagreement, type Roster } from "./roster.ts";

const TOKEN = "{partition}";

const refuse = (problem: string) => setupError("PARTITIONS_UNUSABLE", `consume: ${problem}`);

/** Refuses, with the fix, a set-up that cannot keep order. Returns each partition's consumer. */
export async function checkOrdered(
  manager: js.JetStreamManager,
  { stream, consumer }: Settings,
  { store, partitions = 0 }: OrderedOptions,
): Promise<(string | ConsumerConfig)[]> {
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
  const { value: roster } = await readEntry<Roster>(store, key);
  if (roster && roster.partitions !== partitions) {
    if (roster.members.length > 0) throw disagreement(roster, partitions, key);
    await requireDrained(manager, config, name, roster.partitions);
  }
  if (!partitions) return [consumer];

  const hasTransform = checkSubjects(config, filter, partitions);
  if (!roster) await checkLastMessage(manager, stream, filter, partitions, hasTransform);
  return Array.from({ length: partitions }, (_, number) => ({
    ...consumer as ConsumerConfig,
    ...(consumer as ConsumerConfig).name && { name: `${name}-${number}` },
    durable_name: `${name}-${number}`,
    filter_subject: filter.with(at, `${number}`).join("."),
  }));
}

function howToPartition(partitions: number): string {
  return `give the stream a subject_transform with {{partition(${partitions},1)}} in that token, ` +
    "or have publishers put partitionOf(key, partitions) there";
}

/** Checks what the stream's config says of its subjects. Returns whether it partitions them itself. */
function checkSubjects(config: js.StreamConfig, filter: string[], partitions: number): boolean {
  const at = filter.indexOf(TOKEN);
  const wanted = filter.with(at, "0").join(".");
  const { subject_transform: own, mirror, sources = mirror ? [mirror] : [] } = config;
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

/** A wildcard in the config says nothing of what publishers send, so the newest message is looked at. */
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

/** With a new count a key moves to another partition, where it could overtake its older messages. */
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
