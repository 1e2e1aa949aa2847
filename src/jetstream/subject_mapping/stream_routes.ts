/** The ways by which a message gets into a stream: its subjects, its sources, its mirror. */

import type * as js from "@nats-io/jetstream";
import { overlaps } from "../../internal/subjects.ts";
import { applyTransform, type Transform } from "./subject_transform.ts";

/** Streams may take from each other in a circle, so a search goes no deeper than this. */
export const MAX_HOPS = 4;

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

/** The streams that this one copies from. */
export function upstreamsOf({ mirror, sources }: js.StreamConfig): js.StreamSource[] {
  return mirror ? [mirror] : sources ?? [];
}

/** A source's transforms. A plain filter is one that changes nothing. */
export function transformsOf(source: js.StreamSource): Transform[] {
  return source.subject_transforms?.length
    ? source.subject_transforms
    : [{ src: source.filter_subject, dest: "" }];
}

/** The subject with which a source passes a message on, or `undefined` if it leaves it out. */
export function subjectFromSource(source: js.StreamSource, subject: string): string | undefined {
  const transform = transformsOf(source).find(({ src }) => overlaps(src || ">", subject));
  return transform && applyTransform(transform, subject);
}
