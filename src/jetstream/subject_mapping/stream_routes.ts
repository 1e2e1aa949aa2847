/** The ways by which a message gets into a stream: its subjects, its sources, its mirror. */

import type * as js from "@nats-io/jetstream";
import { overlaps } from "../../internal/subjects.ts";
import { applyTransform, undoTransform } from "./subject_transform.ts";

/** Finds a stream's config, or `undefined`. With `api`, the stream is in another domain or account. */
export type LookUp = (stream: string, api?: string) => Promise<js.StreamConfig | undefined>;

/** A subject to publish to, and what becomes of the message. */
export interface Entrance {
  subject: string;
  /** The stream that confirms it. */
  confirmedBy: string;
  /** Its subject in the stream that was asked about. */
  storedAs: string;
  /** The size of the largest message that the confirming stream takes. */
  maxBytes: number;
}

/** Streams may take from each other in a circle, so a search goes no deeper than this. */
const MAX_HOPS = 4;

/** Whether the consumer's filter lets the subject through. */
export function reads(consumer: Partial<js.ConsumerConfig>, subject: string): boolean {
  return filtersOf(consumer).some((filter) => overlaps(filter, subject));
}

/** The consumer's filters, however they were written. */
export function filtersOf(
  { filter_subjects, filter_subject }: Partial<js.ConsumerConfig>,
): string[] {
  return filter_subjects?.length ? filter_subjects : [filter_subject || ">"];
}

/** Whether the stream stores what is published to the subject. */
export function listensTo({ subjects }: js.StreamConfig, subject: string): boolean {
  return !!subjects?.some((pattern) => overlaps(pattern, subject));
}

function upstreamsOf({ mirror, sources }: js.StreamConfig): js.StreamSource[] {
  return mirror ? [mirror] : sources ?? [];
}

/** The subject with which a source hands a message on, or `undefined` if it leaves it out. */
function handOn(source: js.StreamSource, subject: string): string | undefined {
  const transforms = source.subject_transforms?.length
    ? source.subject_transforms
    : [{ src: source.filter_subject, dest: "" }];
  const transform = transforms.find(({ src }) => overlaps(src || ">", subject));
  return transform && applyTransform(transform, subject);
}

/** The ways to publish a message so that `stream` stores it as `stored`, or as near as can be. */
export async function entrancesOf(
  stream: js.StreamConfig,
  stored: string,
  lookUp: LookUp,
  hops: number = MAX_HOPS,
): Promise<Entrance[]> {
  const found: Entrance[] = [];
  for (const subject of new Set([undoTransform(stream.subject_transform, stored), stored])) {
    if (subject === undefined) continue;
    const storedAs = applyTransform(stream.subject_transform, subject);
    if (listensTo(stream, subject)) {
      const maxBytes = stream.max_msg_size > 0 ? stream.max_msg_size : Infinity;
      found.push({ subject, confirmedBy: stream.name, storedAs, maxBytes });
    }
    for (const source of hops > 0 ? upstreamsOf(stream) : []) {
      const undone = (source.subject_transforms ?? []).map((one) => undoTransform(one, subject));
      const before = [...undone, subject].find((one) => one && handOn(source, one) === subject);
      const upstream = before && await lookUp(source.name, source.external?.api);
      if (!upstream) continue;
      for (const entrance of await entrancesOf(upstream, before, lookUp, hops - 1)) {
        if (entrance.storedAs === before) found.push({ ...entrance, storedAs });
      }
    }
  }
  return found;
}

/** The subjects under which a message that `origin` has stored as `subject` turns up in `stream`. */
export async function arrivalsIn(
  stream: js.StreamConfig,
  origin: js.StreamConfig,
  subject: string,
  lookUp: LookUp,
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
    const upstream = source.name === origin.name ? origin : await lookUp(source.name);
    const there = upstream ? await arrivalsIn(upstream, origin, subject, lookUp, hops - 1) : [];
    incoming.push(...there.map((one) => handOn(source, one)));
  }
  return incoming.flatMap((one) => one ? applyTransform(stream.subject_transform, one) : []);
}
