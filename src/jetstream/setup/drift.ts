/** How the config that a program gives differs from that of the durable on the server. */

import type * as js from "@nats-io/jetstream";
import type { ConsumerConfig } from "../consume/options.ts";
import { filtersOf } from "../subject_mapping/stream_routes.ts";

/** Each setting that was given and that the durable lacks, as text; `""` if there is none. */
export function describeDrift(given: ConsumerConfig, existing: js.ConsumerConfig): string {
  const [wanted, found] = [comparable(given), comparable(existing)];
  found.filter ??= JSON.stringify(">");
  return Object.keys(wanted)
    .filter((key) => wanted[key] !== found[key])
    .map((key) => `${key} is ${found[key] ?? "unset"}, not ${wanted[key]}`)
    .join(", ");
}

/** The durable's config, with what was given in place of its own. */
export function updated(existing: js.ConsumerConfig, given: ConsumerConfig): ConsumerConfig {
  const set = Object.fromEntries(Object.entries(given).filter(([, value]) => value !== undefined));
  // The server refuses a config that has a filter in both forms.
  const noFilter = hasFilter(given)
    ? { filter_subject: undefined, filter_subjects: undefined }
    : {};
  return { ...existing, ...noFilter, ...set };
}

function hasFilter({ filter_subject, filter_subjects }: ConsumerConfig): boolean {
  return !!filter_subject || !!filter_subjects?.length;
}

/** The settings as JSON, in one spelling. Those that ask for the server's default are left out. */
function comparable(config: ConsumerConfig): Record<string, string> {
  const { filter_subject: _, filter_subjects: __, metadata, backoff, ...rest } = config;
  const settings: Record<string, unknown> = {
    ...rest,
    backoff: backoff?.length && backoff,
    // The server puts the first backoff in the place of ack_wait.
    ack_wait: !backoff?.length && config.ack_wait,
    filter: hasFilter(config) && filtersOf(config).toSorted().join(" "),
    opt_start_time: config.opt_start_time && new Date(config.opt_start_time),
    // It changes as the consumer is paused and resumed.
    pause_until: undefined,
  };
  for (const [key, value] of Object.entries(metadata ?? {})) {
    if (!key.startsWith("_nats")) settings[`metadata.${key}`] = value;
  }
  return Object.fromEntries(
    Object.entries(settings).flatMap(([key, value]) => value ? [[key, JSON.stringify(value)]] : []),
  );
}
