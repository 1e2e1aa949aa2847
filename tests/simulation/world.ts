/** All that is around the workers: the server with its streams, the dependency, and the checks. */

import type { ConsumerConfig } from "@nats-io/jetstream";
import { partitionOf } from "@msgpipe/msgpipe/jetstream";
import { Checks } from "./checks.ts";
import type { Clock } from "./clock.ts";
import { Dependency } from "./dependency.ts";
import { type Account, Ledger } from "./ledger.ts";
import type { Consumer } from "./model/consumer.ts";
import { Server } from "./model/server.ts";
import type { Stored, Stream } from "./model/stream.ts";
import type { Message, Scenario, Setup } from "./scenario.ts";

export const MESSAGE_BYTES = 1000;

export function consumerConfigOf(setup: Setup): Partial<ConsumerConfig> {
  return {
    durable_name: "work",
    ack_wait: setup.ackWaitMs * 1e6,
    max_ack_pending: setup.maxAckPending,
    ...setup.ordered?.partitions && { filter_subject: "in.{partition}.>" },
  };
}

export class World {
  readonly server: Server;
  readonly ledger: Ledger;
  readonly checks: Checks;
  readonly dependency: Dependency;
  /** The stream that the workers read. */
  source!: Stream;
  /** When the operator last deleted a consumer or the stream, which may end a runner. */
  deletedAt = -1;

  constructor(readonly scenario: Scenario, readonly clock: Clock) {
    this.server = new Server(clock);
    const ledger = this.ledger = new Ledger(clock);
    const checks = this.checks = new Checks(scenario, ledger);
    this.dependency = new Dependency(clock);

    const { jetstream } = this.server;
    jetstream.on("consumer", (consumer) => this.#watch(consumer));
    this.addSource();
    const duplicate_window = scenario.setup.duplicateWindowMs * 1e6;
    jetstream.addStream({ name: "OUT", subjects: ["out.>"], duplicate_window })
      .on("stored", (stored) => checks.outputStored(this.#note(stored, "is in the output stream")));
    jetstream.addStream({ name: "DEAD", subjects: ["dead.>"] })
      .on("stored", (stored) => checks.letterStored(this.#note(stored, "has a dead letter")));
    jetstream.addStream({ name: "KV_store", subjects: ["$KV.store.>"], max_msgs_per_subject: 1 })
      .on("stored", ({ data }) => {
        const { state, result } = JSON.parse(data);
        if (result) ledger.accounts.get(result)!.hasResult = true;
        if (Array.isArray(state)) checks.stateStored(state);
      });
  }

  addSource(): void {
    const config = { name: "IN", subjects: ["in.>"], ...this.scenario.setup.limits };
    this.source = this.server.jetstream.addStream(config).on("removed", (stored) => {
      const account = this.ledger.accountOf(stored.data);
      account.isRemoved = true;
      if (!account.isAcked) this.#note(stored, "is removed from the stream");
    });
  }

  /** The durables that the workers read. */
  get consumers(): Consumer[] {
    return this.server.jetstream.consumersOf("IN").filter(({ config }) => config.durable_name);
  }

  subjectOf(key: string): string {
    return `in.${partitionOf(key, this.scenario.setup.ordered?.partitions || 1)}.${key}`;
  }

  publish(message: Message): void {
    const { id, key, nature } = message;
    this.ledger.open(message);
    this.ledger.log(`${id} is published${nature === "is healthy" ? "" : `; it ${nature}`}`);
    this.source.store({ subject: this.subjectOf(key), data: id.padEnd(MESSAGE_BYTES) });
  }

  /** The messages that a consumer has yet to deliver, or to get an answer for. */
  unsettled(): Account[] {
    const { messages } = this.source;
    const areAllThere = this.consumers.length === (this.scenario.setup.ordered?.partitions || 1);
    const left = !areAllThere ? [...messages.values()] : this.consumers.flatMap((consumer) => [
      ...consumer.unacked.keys().map((seq) => messages.get(seq)!),
      ...consumer.undelivered(),
    ]);
    return left.map(({ data }) => this.ledger.accountOf(data));
  }

  #watch(consumer: Consumer): void {
    if (consumer.stream !== this.source || !consumer.config.durable_name) return;
    consumer.on("delivered", (stored, deliveries) => {
      if (deliveries > 1) this.#note(stored, `is delivered again, making ${deliveries}`);
      this.checks.delivered(this.ledger.accountOf(stored.data), deliveries);
    }).on("answered", (stored, answer, wasForAnother) => {
      if (wasForAnother) {
        const account = this.#note(
          stored,
          "is settled by the answer for a message of the old stream",
        );
        return this.checks.answeredByMistake(account, this.clock.now - this.deletedAt);
      }
      const what = answer === "+ACK" ? "is acked" : "is terminated";
      this.checks.answered(this.#note(stored, what), answer);
    });
  }

  #note({ data }: Stored, what: string): Account {
    const account = this.ledger.accountOf(data);
    this.ledger.log(`${account.message.id} ${what}`);
    return account;
  }
}
