import type * as js from "@nats-io/jetstream";
import { requireThat, show } from "../core/options.ts";
import { overlaps } from "../core/subjects.ts";
import type { ConsumeOptions } from "./consume.ts";
import { ifFound, requireStream } from "./manager.ts";

/** How often a message that is past its attempts is run alone before it is given up unrun. */
export const SOLO_RUNS = 3;

/** @internal */
export type ConsumerConfig = Partial<js.ConsumerConfig>;

/** What `consume` has found on the server. */
export interface Setup {
  name: string;
  config: js.ConsumerConfig;
  /** The dead-letter stream's limit on one message. */
  maxLetterBytes: number;
}

/** Refuses, with the fix, a set-up that could lose messages. Then creates the consumer if asked to. */
export async function preflight(
  manager: js.JetStreamManager,
  { stream, consumer, deadLetter }: Pick<ConsumeOptions, "stream" | "consumer" | "deadLetter">,
  attempts: number,
): Promise<Setup> {
  const name = typeof consumer === "string" ? consumer : consumer?.durable_name ?? consumer?.name;
  requireThat(
    name,
    "consume: consumer",
    "a durable's name, or a config with durable_name",
    consumer,
  );
  const source = await requireStream("consume", manager, stream);
  const existing = await ifFound(manager.consumers.info(stream, name));
  const refuse = (problem: string) =>
    new Error(`consume: consumer ${show(name)} of ${show(stream)} ${problem}`);
  if (!existing && typeof consumer === "string") {
    throw refuse(
      `does not exist; create it, or pass { durable_name: ${show(name)} } as the consumer`,
    );
  }

  const config: ConsumerConfig = existing?.config ??
    { ack_policy: "explicit", ...consumer as ConsumerConfig };
  if (config.deliver_subject) throw refuse("is a push consumer; create it without deliver_subject");
  if (config.ack_policy !== "explicit") {
    throw refuse(`has ack_policy ${show(config.ack_policy)}; create it with "explicit"`);
  }
  const needed = attempts + SOLO_RUNS + 1;
  if (config.max_deliver! > 0 && config.max_deliver! < needed) {
    throw refuse(
      `has max_deliver ${config.max_deliver}, which leaves no room for ${attempts} attempts and a dead letter; set it to -1, or to ${needed} or more`,
    );
  }

  let maxLetterBytes = Infinity;
  if (deadLetter !== false) {
    const [letters] = await manager.streams.list(deadLetter).next();
    if (!letters) {
      throw new Error(
        `consume: no stream stores the dead-letter subject ${
          show(deadLetter)
        }; create one, or set deadLetter to false to discard failed messages`,
      );
    }
    const feeds = [source.config, source.config.mirror, ...source.config.sources ?? []];
    const filters = config.filter_subjects?.length
      ? config.filter_subjects
      : [config.filter_subject || ">"];
    if (
      feeds.some((feed) => feed?.name === letters.config.name) &&
      filters.some((filter) => overlaps(filter, deadLetter))
    ) {
      throw refuse(
        `would read its own dead letters on ${
          show(deadLetter)
        }; use a subject of another stream, or give the consumer a filter_subject`,
      );
    }
    if (letters.config.retention === "interest" && letters.state.consumer_count === 0) {
      throw new Error(
        `consume: stream ${
          show(letters.config.name)
        } has interest retention and no consumer, so it would discard dead letters; use limits retention`,
      );
    }
    if (letters.config.max_msg_size > 0) maxLetterBytes = letters.config.max_msg_size;
  }

  return {
    name,
    maxLetterBytes,
    config: (existing ?? await manager.consumers.add(stream, config)).config,
  };
}
