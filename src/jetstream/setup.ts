/** What `consume` checks and creates on the server before it starts. */

import type * as js from "@nats-io/jetstream";
import { callHook } from "../internal/async/then.ts";
import { hasNoResponders, isUnanswered } from "../internal/nats_fault/nats_fault.ts";
import { requireThat } from "../internal/options.ts";
import { messageOf, show } from "../internal/text/show.ts";
import { logError } from "../run/runner.ts";
import type { Durable } from "./consume/pull/pull_consumer.ts";
import type { ConsumerConfig, Settings } from "./consume/options.ts";
import { ISOLATED_RUNS } from "./consume/attempts.ts";
import { checkDeadLetterStream } from "./dead_letters/stream_check.ts";
import { ifFound, requireStream } from "./manager.ts";
import { notice } from "./notice.ts";
import { filtersOf } from "./subject_mapping/stream_routes.ts";
import type { Setup } from "./consume/worker.ts";
import { type SetupCode, setupError } from "./setup_error.ts";

/** Long enough for an election or a restart. */
const PATIENCE_MS = 60_000;
/** If nothing listens, the domain or the account may be wrong, and that should be told soon. */
const NO_RESPONDERS_MS = 5000;
const REST_MS = 500;

/** With `outage` or `ordered`, repeats the start for a while if JetStream is unreachable. */
export async function patiently<T>(settings: Settings, start: () => Promise<T>): Promise<T> {
  const startedAt = performance.now();
  for (let tries = 1;; tries++) {
    try {
      return await start();
    } catch (cause) {
      if (!settings.retriesLocally || !isUnanswered(cause)) throw cause;
      const mostMs = hasNoResponders(cause) ? NO_RESPONDERS_MS : PATIENCE_MS;
      if (performance.now() - startedAt >= mostMs) throw cause;
      const text = `JetStream is out of reach (${messageOf(cause)}), so the start waits, for up ` +
        `to ${mostMs / 1000} s`;
      const error = notice("START_DELAYED", text, { cause });
      if (tries === 1) callHook(() => (settings.onError ?? logError)(error));
    }
    await new Promise((wake) => setTimeout(wake, REST_MS));
  }
}

/** The durable's name in a `consumer` option. */
export function durableNameOf(consumer: string | ConsumerConfig): string {
  const name = typeof consumer === "string" ? consumer : consumer?.durable_name;
  requireThat(
    name,
    "consume: consumer",
    "a durable's name, or a config with durable_name",
    consumer,
  );
  return name;
}

/** Refuses, with the fix, a set-up that could lose messages. Then creates the consumers if asked to. */
export async function preflight(
  manager: js.JetStreamManager,
  settings: Settings,
  consumers: readonly (string | ConsumerConfig)[] = [settings.consumer],
): Promise<Setup> {
  const { stream, deadLetter } = settings;
  const names = consumers.map(durableNameOf);
  const { config: source } = await requireStream("consume", manager, stream);
  const plans: Plan[] = [];
  for (const [at, given] of consumers.entries()) {
    plans.push(await plan(manager, settings, names[at], given));
  }

  const configs = plans.map(({ config }) => config);
  const deadLetterStream = deadLetter === false
    ? undefined
    : await checkDeadLetterStream(manager, deadLetter, source, configs);

  const durables = await applyAll(manager, stream, plans);
  return {
    stream: source,
    durables,
    deadLetterStream,
    reports: [
      ...plans.flatMap(({ drift }) => drift ?? []).slice(0, 1),
      ...maxDeliverWarnings(durables[0], settings),
    ],
  };
}

/** With `outage`, a message may wait through any number of restarts, and each is a delivery. */
function maxDeliverWarnings({ name, config }: Durable, { outage, deadLetter }: Settings): Error[] {
  const { max_deliver: most = -1 } = config;
  if (most <= 0 || !outage) return [];
  const fate = deadLetter === false
    ? "is never delivered again, and stays in its stream"
    : "becomes a dead letter unprocessed, or stays in its stream if that fails";
  const text = `consumer ${show(name)} has max_deliver ${most}, and each restart uses up a ` +
    `delivery of the messages that wait. One that runs out ${fate}; set max_deliver to -1`;
  return [notice("MAX_DELIVER_SET", text)];
}

/** The server's code for "maximum consumers limit reached". */
const TOO_MANY_CONSUMERS = 10026;

async function applyAll(
  manager: js.JetStreamManager,
  stream: string,
  plans: Plan[],
): Promise<Durable[]> {
  const durables: Durable[] = [];
  try {
    for (const { name, apply } of plans) {
      const { config, created } = await apply();
      durables.push({ name, config, created });
    }
    return durables;
  } catch (cause) {
    if (plans.length === 1 || Object(cause).code !== TOO_MANY_CONSUMERS) throw cause;
    for (const { name, isNew } of plans.slice(0, durables.length)) {
      if (isNew) await ifFound(manager.consumers.delete(stream, name));
    }
    const text =
      `consume: the server allows stream ${show(stream)} only ${durables.length} of the ` +
      `${plans.length} consumers that the partitions need; lower ordered.partitions, or raise the ` +
      "limit on consumers";
    throw setupError("PARTITIONS_UNUSABLE", text, { cause });
  }
}

/** What will be done about one consumer, once every check has passed. */
interface Plan {
  name: string;
  /** The config that it will have. */
  config: ConsumerConfig;
  drift?: Error | undefined;
  isNew?: boolean;
  apply(): js.ConsumerInfo | Promise<js.ConsumerInfo>;
}

async function plan(
  manager: js.JetStreamManager,
  settings: Settings,
  name: string,
  given: string | ConsumerConfig,
): Promise<Plan> {
  const { stream, onDrift } = settings;
  const refuse = (code: SetupCode, problem: string, options?: ErrorOptions) =>
    setupError(code, `consume: consumer ${show(name)} of ${show(stream)} ${problem}`, options);
  const checked = (config: ConsumerConfig) => {
    const problem = problemWith(config, settings);
    if (problem) throw refuse("CONSUMER_UNUSABLE", problem);
    return config;
  };

  const info = await ifFound(manager.consumers.info(stream, name));
  const existing = info?.config;
  if (!existing) {
    if (typeof given === "string") {
      const fix = `create it, or pass { durable_name: ${show(name)} } as the consumer`;
      throw refuse("CONSUMER_NOT_FOUND", `does not exist; ${fix}`);
    }
    const config = checked({ ack_policy: "explicit", ...given });
    return { name, config, isNew: true, apply: () => manager.consumers.add(stream, config) };
  }

  const differences = typeof given === "string" ? "" : describeDrift(given, existing);
  const differs = `differs from the config that was given: ${differences}`;
  if (!differences || onDrift !== "update") {
    const drift = differences
      ? refuse("CONSUMER_DRIFT", `${differs}; make them agree, or set onDrift to "update"`)
      : undefined;
    // A partition's consumer with another filter would share its keys with a second one.
    const mixesKeys = !!settings.ordered?.partitions &&
      `${filtersOf(existing)}` !== `${filtersOf(given as ConsumerConfig)}`;
    if (drift && (onDrift === "refuse" || mixesKeys)) throw drift;
    return { name, config: checked(existing), drift, apply: () => info };
  }
  const config = checked(updated(existing, given as ConsumerConfig));
  const apply = () =>
    manager.consumers.update(stream, name, config).catch((cause) => {
      const fix = "delete the consumer, or use a new durable_name";
      const problem = `${differs}, and the update failed: ${messageOf(cause)}; ${fix}`;
      throw refuse("CONSUMER_DRIFT", problem, { cause });
    });
  return { name, config, apply };
}

/** Why the consumer cannot be worked with, and the fix. */
function problemWith(
  config: ConsumerConfig,
  { attempts, deadLetter, ordered }: Settings,
): string | undefined {
  if (config.deliver_subject) return "is a push consumer; create it without deliver_subject";
  if (config.ack_policy !== "explicit") {
    return `has ack_policy ${show(config.ack_policy)}; create it with "explicit"`;
  }
  if (config.priority_groups?.length || (config.priority_policy ?? "none") !== "none") {
    return "has a priority policy, and its pulls would need a group; " +
      "create it without priority_policy and priority_groups";
  }
  const { max_deliver: most = -1 } = config;
  if (most > 0 && ordered) {
    return `has max_deliver ${most}, after which the server would skip a message and break ` +
      "the order; set it to -1";
  }
  const needed = attempts + ISOLATED_RUNS + 1;
  if (most > 0 && most < needed) {
    return `has max_deliver ${most}, which leaves no room for ${attempts} attempts and a dead ` +
      `letter; set it to -1${needed < Infinity ? `, or to ${needed} or more` : ""}`;
  }
  if (config.headers_only && deadLetter !== false) {
    return "is headers_only, so its dead letters would have no payload; " +
      "create it without that, or set deadLetter to false";
  }
}

/** Each setting that was given and that the durable lacks, as text; `""` if there is none. */
function describeDrift(given: ConsumerConfig, existing: js.ConsumerConfig): string {
  const [wanted, found] = [comparable(given), comparable(existing)];
  found.filter ??= JSON.stringify(">");
  return Object.keys(wanted)
    .filter((key) => wanted[key] !== found[key])
    .map((key) => `${key} is ${found[key] ?? "unset"}, not ${wanted[key]}`)
    .join(", ");
}

/** The durable's config, with what was given in place of its own. */
function updated(existing: js.ConsumerConfig, given: ConsumerConfig): ConsumerConfig {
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
