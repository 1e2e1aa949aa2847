import type * as js from "@nats-io/jetstream";
import type { Connection } from "../../../internal/connection.ts";
import { readHeader } from "../../../internal/headers.ts";
import { checkSubject, covers, isSubject } from "../../../internal/subjects.ts";
import { show } from "../../../internal/text/show.ts";
import { ifFound, type JetStreamOptions, managerOf } from "../../manager.ts";
import { filtersOf } from "../../subject_mapping/stream_routes.ts";
import { type DeadLetter, durableOf, headerOf } from "../dead_letter.ts";
import {
  type FindStream,
  type Hop,
  type Route,
  routesInto,
  SOURCE_HEADER,
  type Stream,
} from "./route.ts";

/** How long what the server has said is trusted before it is asked again. */
export const FRESH_MS = 1000;

type Consumer = js.ConsumerInfo;

interface Choice {
  route: Route;
  consumer: Consumer;
}

/** A dead letter as it is to be sent. */
export interface EditedDeadLetter extends DeadLetter {
  /** The subject that it failed on, if `subject` was changed. */
  oldSubject?: string;
}

/** How a dead letter is sent back, and which consumer is to process it. */
export interface Plan extends Route {
  consumer: string;
}

/** Finds a dead letter's route to the consumer that failed it, or says why there is none. */
export class Planner {
  readonly #nc: Connection;
  readonly #options: JetStreamOptions | undefined;
  readonly #known = new Map<string, Promise<unknown>>();
  #knownUntil = 0;

  constructor(nc: Connection, options: JetStreamOptions | undefined) {
    this.#nc = nc;
    this.#options = options;
  }

  async planFor(deadLetter: EditedDeadLetter): Promise<Plan> {
    refuseControlMessage(deadLetter);
    const subject = checkSubject(deadLetter.subject);
    const stream = await this.#stream(deadLetter.stream, undefined);
    if (!stream) throw consumerIsGone(deadLetter);
    const sourceHeader = readHeader(deadLetter.headers, SOURCE_HEADER) ?? "";
    const trace = { subject, seq: deadLetter.sequence, sourceHeader };
    const routes = await routesInto(stream, trace, this.#stream);

    const { route, consumer } = await this.#toNewPartition(deadLetter, routes) ??
      await this.#toOwnConsumer(deadLetter, stream, routes);
    if (await startsLater(consumer, stream.manager)) {
      throw new Error(`${consumerOf(deadLetter)} starts at a later message, and would skip it`);
    }
    for (const hop of route.hops) await requireSafeTarget(hop);
    return { ...route, consumer: consumer.name };
  }

  /** After a change of the partition count, another partition may own the message's key. */
  async #toNewPartition(
    deadLetter: EditedDeadLetter,
    routes: Route[],
  ): Promise<Choice | undefined> {
    for (const route of routes) {
      const name = newPartitionOf(deadLetter, storedAs(route));
      const consumer = name && await this.#consumer(deadLetter.stream, name);
      if (consumer && receives(consumer, route)) return { route, consumer };
    }
  }

  async #toOwnConsumer(deadLetter: DeadLetter, stream: Stream, routes: Route[]): Promise<Choice> {
    const consumer = await this.#consumer(deadLetter.stream, deadLetter.consumer) ??
      await this.#successorIn(stream, routes);
    // Every other consumer skips the message, so without this one it would be lost.
    if (!consumer) throw consumerIsGone(deadLetter);
    const reaching = routes.filter((route) => receives(consumer, route));
    const route = reaching.find((route) => storedAs(route) === deadLetter.subject) ?? reaching[0];
    if (route) return { route, consumer };
    if (routes.length > 0) {
      throw new Error(
        `it would be stored as ${show(storedAs(routes[0]))}, ` +
          `which ${consumerOf(deadLetter)} does not read; ` +
          "change the consumer's filter or the stream's subject transform",
      );
    }
    const where = `${show(deadLetter.subject)} in ${show(deadLetter.stream)}`;
    throw new Error(
      `no subject that can be worked out leads to ${where}, ` +
        "as when a subject transform drops a token; add that subject to " +
        "the stream, or publish the letter's payload to its first subject yourself",
    );
  }

  /** A work queue has one consumer for a subject, so that one has replaced a consumer that is gone. */
  async #successorIn({ config, manager }: Stream, routes: Route[]): Promise<Consumer | undefined> {
    if (config.retention !== "workqueue") return undefined;
    const consumers = await this.#remember(`consumers ${config.name}`, async () => {
      const all: Consumer[] = [];
      for await (const consumer of manager.consumers.list(config.name)) all.push(consumer);
      return all;
    });
    return consumers.find((consumer) => routes.some((route) => receives(consumer, route)));
  }

  #consumer(stream: string, name: string): Promise<js.ConsumerInfo | undefined> {
    return this.#remember(`consumer ${stream} ${name}`, async () => {
      const manager = await managerOf(this.#nc, this.#options);
      return ifFound(manager.consumers.info(stream, name));
    });
  }

  readonly #stream: FindStream = (name, api) =>
    this.#remember(`stream ${name} ${api}`, async () => {
      const options = api ? { apiPrefix: api, timeout: this.#options?.timeout } : this.#options;
      const manager = await managerOf(this.#nc, options);
      const info = await ifFound(manager.streams.info(name));
      return info && { config: info.config, manager, api };
    });

  #remember<T>(key: string, ask: () => Promise<T>): Promise<T> {
    if (performance.now() > this.#knownUntil) {
      this.#known.clear();
      this.#knownUntil = performance.now() + FRESH_MS;
    }
    if (!this.#known.has(key)) {
      const answer = ask();
      // A timeout outlasts FRESH_MS. Without this, each waiting dead letter would time out in turn.
      answer.catch(() => this.#knownUntil = performance.now() + FRESH_MS);
      this.#known.set(key, answer);
    }
    return this.#known.get(key) as Promise<T>;
  }
}

function storedAs({ hops }: Route): string {
  return hops.at(-1)!.storedAs;
}

function receives({ config }: Consumer, route: Route): boolean {
  return filtersOf(config).some((filter) => covers(filter, storedAs(route)));
}

function consumerOf({ consumer, stream }: DeadLetter): string {
  return `its consumer ${show(consumer)} of ${show(stream)}`;
}

function consumerIsGone(deadLetter: DeadLetter): Error {
  const fix = durableOf(deadLetter) === deadLetter.consumer
    ? "create it again"
    : "if the partition count has changed, call redrive({ subject }) on the dead letter with " +
      "its key's new subject, and otherwise start the workers";
  return new Error(`${consumerOf(deadLetter)} is gone; ${fix}`);
}

/** The consumer of the message's new partition, if its subjects differ only in a partition number. */
function newPartitionOf(deadLetter: EditedDeadLetter, newSubject: string): string | undefined {
  const { consumer, oldSubject: subject = deadLetter.subject } = deadLetter;
  if (newSubject === subject) return undefined;
  const durable = durableOf({ consumer, subject });
  const [before, after] = [subject.split("."), newSubject.split(".")];
  const at = before.findIndex((token, index) => token !== after[index]);
  const unpartitioned = durable === consumer ? subject : before.toSpliced(at, 1).join(".");
  if (newSubject === unpartitioned) return durable;
  const isMoved = /^\d+$/.test(after[at]) && after.toSpliced(at, 1).join(".") === unpartitioned;
  return isMoved ? `${durable}-${after[at]}` : undefined;
}

/** As a consumer may that was recreated since it failed the message. */
async function startsLater(
  { config, stream_name: stream, delivered }: js.ConsumerInfo,
  manager: js.JetStreamManager,
): Promise<boolean> {
  if (delivered.consumer_seq > 0) return false;
  if (config.opt_start_time) return Date.parse(config.opt_start_time) > Date.now();
  if (!config.opt_start_seq) return false;
  return config.opt_start_seq > (await manager.streams.info(stream)).state.last_seq + 1;
}

/** Some stored messages are instructions to the server, or its own markers. A copy would do harm. */
function refuseControlMessage({ headers }: DeadLetter): void {
  const fix = "remove the letter if it needs no more work";
  if (readHeader(headers, "Nats-Marker-Reason")) {
    throw new Error(`it is an expiry marker, and a copy would bring its key back; ${fix}`);
  }
  if (readHeader(headers, "Nats-Schedule")) {
    throw new Error(`it defines a schedule, which a copy would cancel; ${fix}`);
  }
}

/** Refuses a stream that would not ack the message, or in which it would cancel a schedule. */
async function requireSafeTarget({ config, manager, storedAs, source }: Hop): Promise<void> {
  const stream = `stream ${show(config.name)}`;
  if (config.sealed) throw new Error(`${stream} is sealed, so it takes no message`);
  if (config.no_ack && !source) {
    throw new Error(`${stream} has no_ack, so it would not confirm it; set that to false`);
  }
  if (!config.allow_msg_schedules || !isSubject(storedAs)) return;
  const last = await ifFound(manager.streams.getMessage(config.name, { last_by_subj: storedAs }));
  if (last && headerOf(last, "Nats-Schedule")) {
    throw new Error(`a schedule waits on ${show(storedAs)} in ${stream}, and it would cancel that`);
  }
}
