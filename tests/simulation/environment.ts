/** All that is around the workers: the server with its streams, the dependency, and the checks. */

import type { ConsumerConfig } from "@nats-io/jetstream";
import { partitionOf } from "@msgpipe/msgpipe/jetstream";
import { DeliveryChecks } from "./checks/delivery.ts";
import { ProbeChecks } from "./checks/probes.ts";
import { ProgressChecks } from "./checks/progress.ts";
import { RetryChecks } from "./checks/retries.ts";
import type { Clock } from "./clock.ts";
import { Dependency } from "./dependency.ts";
import { Disruptions } from "./disruptions.ts";
import { type Account, Ledger } from "./ledger.ts";
import type { Consumer } from "./model/consumer.ts";
import { Server } from "./model/server.ts";
import type { Stored, Stream } from "./model/stream.ts";
import type { Process } from "./process.ts";
import { hasBucket, type Message, type Setup } from "./scenario.ts";

export const MESSAGE_BYTES = 1000;
export const DEAD_LETTER_SUBJECT = "dead.all";

export function consumerConfigOf(setup: Setup): Partial<ConsumerConfig> {
  return {
    durable_name: "work",
    ack_wait: setup.ackWaitMs * 1e6,
    max_ack_pending: setup.maxAckPending,
    ...setup.maxDeliver && { max_deliver: setup.maxDeliver },
    ...setup.ordered?.partitions && { filter_subject: "in.{partition}.>" },
  };
}

/** A parked copy has a line of JSON before the original's payload. */
function originalOf(copy: Stored): Stored {
  return { ...copy, data: copy.data.slice(copy.data.indexOf("\n") + 1) };
}

export class Environment {
  readonly server: Server;
  readonly ledger: Ledger;
  readonly dependency: Dependency;
  readonly disruptions: Disruptions;
  readonly checks;
  readonly workers: Process[] = [];
  /** The stream that the workers read. */
  source!: Stream;
  readonly deadLetters: Stream;
  readonly parking: Stream;
  readonly bucket: Stream;
  /** When the operator last deleted a consumer or the stream, which may end a runner. */
  deletedAt = -1;
  /** The count that the publishers use, and the one that a worker starts with. */
  partitions: number;
  partitionsOfWorkers: number;
  /** While the publishers are stopped, the messages that they have yet to send. */
  heldBack: Message[] | undefined;
  /** How many of the durables' next deliveries and acks are to be lost. */
  readonly toLose = { delivery: 0, ack: 0 };

  constructor(readonly setup: Setup, readonly clock: Clock) {
    this.server = new Server(clock);
    const ledger = this.ledger = new Ledger(clock);
    this.dependency = new Dependency(clock);
    this.disruptions = new Disruptions(clock, setup);
    this.partitions = this.partitionsOfWorkers = setup.ordered?.partitions ?? 0;
    const { delivery, retries, progress } = this.checks = {
      delivery: new DeliveryChecks(this),
      retries: new RetryChecks(this),
      probes: new ProbeChecks(this),
      progress: new ProgressChecks(this),
    };

    const { jetstream } = this.server;
    jetstream.on("consumer", (consumer) => this.#watch(consumer));
    jetstream.loses = (what, { config }) => !!config.durable_name && this.#loses(what);
    this.addSource();
    const duplicate_window = setup.duplicateWindowMs * 1e6;
    jetstream.addStream({ name: "OUT", subjects: ["out.>"], duplicate_window })
      .on(
        "stored",
        (stored) => delivery.outputStored(this.#note(stored, "is in the output stream")),
      );
    this.deadLetters = jetstream.addStream({ name: "DEAD", subjects: ["dead.>"] })
      .on("stored", (stored) => {
        if (stored.subject !== DEAD_LETTER_SUBJECT) return;
        const account = this.#note(stored, "has a dead letter");
        delivery.deadLetterStored(account);
        retries.deadLetterStored(account);
      })
      .on("removed", ({ subject, data, seq }) => {
        if (subject !== DEAD_LETTER_SUBJECT) return;
        const { id, key } = ledger.accountOf(data).message;
        if (ledger.accounts.has(`${key}r${seq}`)) return;
        ledger.fail("lost", `the dead letter of ${id} is removed, and was not sent back`);
      });
    this.parking = jetstream.addStream({ name: "PARKED", subjects: ["parked.>"] })
      .on("stored", (copy) => {
        if (copy.data) this.#note(originalOf(copy), "is parked").parkedCopies++;
      })
      .on("removed", (copy) => {
        if (!copy.data) return;
        progress.noteActivity();
        delivery.unparked(this.#note(originalOf(copy), "leaves the parking stream"));
      });
    this.bucket = jetstream.addStream({
      name: "KV_store",
      subjects: ["$KV.store.>"],
      max_msgs_per_subject: 1,
      allow_direct: true,
    }).on("stored", ({ data }) => {
      const { state, result } = JSON.parse(data || "{}");
      if (result) ledger.accounts.get(result)!.hasResult = true;
      if (Array.isArray(state)) delivery.stateStored(state);
    });
  }

  addSource(): void {
    const config = { name: "IN", subjects: ["in.>"], ...this.setup.limits };
    this.source = this.server.jetstream.addStream(config).on("removed", (stored) => {
      const account = this.ledger.accountOf(stored.data);
      account.isRemoved = true;
      if (account.isAcked) return;
      this.#note(stored, "is removed from the stream");
      this.disruptions.note("removal");
    }).on("stored", (stored) => {
      // Only a redrive sends headers.
      if (stored.header) this.#redriven(stored);
    });
  }

  /** The durables that the workers read. Those of a higher count are left over. */
  get consumers(): Consumer[] {
    return this.server.jetstream.consumersOf("IN").filter(({ config: { durable_name } }) =>
      durable_name && Number(durable_name.split("-")[1] ?? -1) < this.partitions
    );
  }

  subjectOf(key: string): string {
    return `in.${partitionOf(key, this.partitions || 1)}.${key}`;
  }

  /** Messages with the same result run one at a time. Without `key`, a partition is one key. */
  orderKeyOf({ message: { key } }: Account): string | number | undefined {
    if (this.setup.keyed) return key;
    return this.setup.ordered && partitionOf(key, this.partitions || 1);
  }

  /** Without `ordered`, a worker that has lost contact keeps a message that another has got too. */
  mayBeHeldTwice({ message, deliveries }: Account): boolean {
    return !this.setup.ordered && deliveries > 1 && this.disruptions.since(message.atMs, "contact");
  }

  /** "A due time is stored by the wall clock, so a difference between two machines' clocks shifts it." */
  get mayShiftDueTimes(): boolean {
    return hasBucket(this.setup) && this.disruptions.since(0, "wall clock");
  }

  publish(message: Message): void {
    if (this.heldBack) return void this.heldBack.push(message);
    const { id, key, nature } = message;
    this.ledger.open(message);
    this.ledger.log(`${id} is published${nature === "is healthy" ? "" : `; it ${nature}`}`);
    this.source.store({ subject: this.subjectOf(key), data: id.padEnd(MESSAGE_BYTES) });
  }

  /** Returns the messages that were held back. */
  releasePublishers(): Message[] {
    const messages = this.heldBack ?? [];
    this.heldBack = undefined;
    return messages;
  }

  /** The messages that are parked, or that a consumer has yet to deliver or to get an ack for. */
  unsettled(): Account[] {
    const parked = this.parking.messages.values().filter(({ data }) => data)
      .map((copy) => this.ledger.accountOf(originalOf(copy).data));
    return [...new Set([...parked, ...this.leftToConsumers()])];
  }

  leftToConsumers(): Account[] {
    const { consumers, source } = this;
    if (consumers.length < (this.partitions || 1)) {
      return Array.from(source.messages.values(), ({ data }) => this.ledger.accountOf(data));
    }
    return consumers.flatMap((consumer) => [
      ...this.#unackedIn(consumer),
      ...consumer.undelivered().map(({ data }) => this.ledger.accountOf(data)),
    ]);
  }

  #unackedIn({ unacked, stream }: Consumer): Account[] {
    return Array.from(
      unacked.keys(),
      (seq) => this.ledger.accountOf(stream.messages.get(seq)!.data),
    );
  }

  #loses(what: "delivery" | "ack"): boolean {
    if (this.toLose[what] === 0) return false;
    this.toLose[what]--;
    this.ledger.log(`-- one ${what} is lost on its way`);
    this.disruptions.note("contact");
    return true;
  }

  /** A redriven message is a new one, at the end of its key. */
  #redriven({ subject, data }: Stored): void {
    const [id, key] = [data.trimEnd(), subject.split(".")[2]];
    this.ledger.log(`${id} is redriven`);
    if (this.ledger.accounts.has(id)) {
      this.ledger.fail("output duplicated", `${id} is redriven twice`);
    } else if (subject !== this.subjectOf(key)) {
      this.ledger.fail("out of order", `${id} is redriven to ${subject}, outside its partition`);
    }
    this.ledger.open({ id, key, atMs: this.clock.now, nature: "is healthy" });
  }

  #watch(consumer: Consumer): void {
    if (consumer.stream !== this.source || !consumer.config.durable_name) return;
    const { delivery, progress } = this.checks;
    consumer.on("delivered", (stored, deliveries) => {
      if (deliveries > 1) this.#note(stored, `is delivered again, making ${deliveries}`);
      delivery.delivered(this.ledger.accountOf(stored.data), deliveries);
    }).on("acked", (stored, kind, wasForAnother) => {
      progress.noteActivity();
      if (wasForAnother) {
        const what = "is settled by the ack of a message of the old stream";
        return delivery.ackedByMistake(this.#note(stored, what));
      }
      const account = this.#note(stored, kind === "+ACK" ? "is acked" : "is terminated");
      delivery.acked(account, kind, this.#unackedIn(consumer));
    }).on("exhausted", (stored) => {
      delivery.exhausted(this.#note(stored, "has used up max_deliver"));
    });
  }

  #note({ data }: Stored, what: string): Account {
    const account = this.ledger.accountOf(data);
    this.ledger.log(`${account.message.id} ${what}`);
    return account;
  }
}
