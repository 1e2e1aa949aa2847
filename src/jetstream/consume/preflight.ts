import type * as js from "@nats-io/jetstream";
import { requireThat } from "../../internal/options.ts";
import { overlaps } from "../../internal/subjects.ts";
import { show } from "../../internal/text/show.ts";
import { ifFound, requireStream } from "../manager.ts";
import type { ConsumeOptions, ConsumerConfig } from "./options.ts";

/** How often a message that is past its attempts is run alone before it is given up unrun. */
export const SOLO_RUNS = 3;

/** What `consume` has found on the server. */
export interface Setup {
  name: string;
  config: js.ConsumerConfig;
  /** The dead-letter stream's limit on one message. */
  maxLetterBytes: number;
}

type Refuse = (problem: string) => Error;

/** Refuses, with the fix, a set-up that could lose messages. Then creates the consumer if asked to. */
export async function preflight(
  manager: js.JetStreamManager,
  { stream, consumer, deadLetter }: Pick<ConsumeOptions, "stream" | "consumer" | "deadLetter">,
  attempts: number,
): Promise<Setup> {
  const name = typeof consumer === "string" ? consumer : consumer?.durable_name;
  requireThat(
    name,
    "consume: consumer",
    "a durable's name, or a config with durable_name",
    consumer,
  );
  const source = await requireStream("consume", manager, stream);
  const existing = await ifFound(manager.consumers.info(stream, name));
  const refuse: Refuse = (problem) =>
    new Error(`consume: consumer ${show(name)} of ${show(stream)} ${problem}`);
  if (!existing && typeof consumer === "string") {
    throw refuse(
      `does not exist; create it, or pass { durable_name: ${show(name)} } as the consumer`,
    );
  }

  const config: ConsumerConfig = existing?.config ??
    { ack_policy: "explicit", ...consumer as ConsumerConfig };
  checkConsumer(config, attempts, refuse);

  let maxLetterBytes = Infinity;
  if (deadLetter !== false) {
    const letters = await letterStream(manager, deadLetter);
    const feeds = [source.config, source.config.mirror, ...source.config.sources ?? []];
    if (feeds.some((feed) => feed?.name === letters.name) && reads(config, deadLetter)) {
      const fix = "use a subject of another stream, or give the consumer a filter_subject";
      throw refuse(`would read its own dead letters on ${show(deadLetter)}; ${fix}`);
    }
    if (config.headers_only) {
      const fix = "create it without that, or set deadLetter to false";
      throw refuse(`is headers_only, so its dead letters would have no payload; ${fix}`);
    }
    if (letters.max_msg_size > 0) maxLetterBytes = letters.max_msg_size;
  }

  return {
    name,
    maxLetterBytes,
    config: (existing ?? await manager.consumers.add(stream, config)).config,
  };
}

function checkConsumer(config: ConsumerConfig, attempts: number, refuse: Refuse): void {
  if (config.deliver_subject) throw refuse("is a push consumer; create it without deliver_subject");
  if (config.ack_policy !== "explicit") {
    throw refuse(`has ack_policy ${show(config.ack_policy)}; create it with "explicit"`);
  }
  const { max_deliver: most = -1 } = config;
  const needed = attempts + SOLO_RUNS + 1;
  if (most > 0 && most < needed) {
    throw refuse(
      `has max_deliver ${most}, which leaves no room for ${attempts} attempts and a dead letter; ` +
        `set it to -1, or to ${needed} or more`,
    );
  }
}

function reads({ filter_subjects, filter_subject }: ConsumerConfig, subject: string): boolean {
  const filters = filter_subjects?.length ? filter_subjects : [filter_subject || ">"];
  return filters.some((filter) => overlaps(filter, subject));
}

/** The stream that stores the subject. It must be one that keeps what it is sent. */
async function letterStream(
  manager: js.JetStreamManager,
  subject: string,
): Promise<js.StreamConfig> {
  const [found] = await manager.streams.list(subject).next();
  if (!found) {
    throw new Error(
      `consume: no stream stores the dead-letter subject ${show(subject)}; ` +
        "create one, or set deadLetter to false to discard failed messages",
    );
  }
  const { config } = found;
  const refuse = (setting: string, fix: string) =>
    new Error(
      `consume: stream ${
        show(config.name)
      } would discard dead letters, because it has ${setting}; ${fix}`,
    );
  if (config.max_msgs_per_subject === 1 && !config.discard_new_per_subject) {
    throw refuse("max_msgs_per_subject 1", "set that to -1");
  }
  if (config.retention !== "interest") return config;
  for await (const consumer of manager.consumers.list(config.name)) {
    if (reads(consumer.config, subject)) return config;
  }
  throw refuse(`interest retention and no consumer of ${show(subject)}`, "use limits retention");
}
