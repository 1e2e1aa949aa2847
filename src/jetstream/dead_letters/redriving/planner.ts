import type * as js from "@nats-io/jetstream";
import type { Connection } from "../../../internal/connection.ts";
import { readHeader } from "../../../internal/headers.ts";
import { checkSubject, covers, isSubject } from "../../../internal/subjects.ts";
import { show } from "../../../internal/text/show.ts";
import { ifFound, type JetStreamOptions, managerOf } from "../../manager.ts";
import { filtersOf } from "../../subject_mapping/stream_routes.ts";
import { type DeadLetter, headerOf } from "../dead_letter.ts";
import { type FindStream, type Route, routesInto, SOURCE_HEADER, type Stop } from "./route.ts";

/** How long what the server has said is trusted before it is asked again. */
export const FRESH_MS = 1000;

/** Finds a letter's route to the consumer that failed it, or says why there is none. */
export class Planner {
  readonly #nc: Connection;
  readonly #options: JetStreamOptions | undefined;
  readonly #known = new Map<string, Promise<unknown>>();
  #knownUntil = 0;

  constructor(nc: Connection, options: JetStreamOptions | undefined) {
    this.#nc = nc;
    this.#options = options;
  }

  async routeFor(letter: DeadLetter): Promise<Route> {
    refuseServersOwn(letter);
    const subject = checkSubject(letter.subject);
    const owner = `its consumer ${show(letter.consumer)} of ${show(letter.stream)}`;
    const consumer = await this.#consumer(letter.stream, letter.consumer);
    const stream = consumer && await this.#stream(letter.stream, undefined);
    // Every other consumer skips it, so without this one it would be lost.
    if (!stream) throw new Error(`${owner} is gone; create it again`);
    if (await startsLater(consumer, stream.manager)) {
      throw new Error(`${owner} starts at a later message, and would skip it`);
    }

    const sourceHeader = readHeader(letter.headers, SOURCE_HEADER) ?? "";
    const trace = { subject, seq: letter.sequence, sourceHeader };
    const routes = await routesInto(stream, trace, this.#stream);
    const storedAs = ({ stops }: Route) => stops.at(-1)!.storedAs;
    const reaching = routes.filter((route) =>
      filtersOf(consumer.config).some((filter) => covers(filter, storedAs(route)))
    );
    const best = reaching.find((route) => storedAs(route) === subject) ?? reaching[0];
    if (best) {
      for (const stop of best.stops) await refuseHarm(stop);
      return best;
    }
    if (routes.length > 0) {
      throw new Error(
        `it would be stored as ${show(storedAs(routes[0]))}, which ${owner} does not read; ` +
          "change the consumer's filter or the stream's subject transform",
      );
    }
    throw new Error(
      `no subject that can be worked out leads to ${show(subject)} in ${show(letter.stream)}, as ` +
        "when a subject transform drops a token; add that subject to the stream, or publish the " +
        "letter's payload to its first subject yourself",
    );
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
      // A timeout outlasts FRESH_MS. Without this, each waiting letter would have one of its own.
      answer.catch(() => this.#knownUntil = performance.now() + FRESH_MS);
      this.#known.set(key, answer);
    }
    return this.#known.get(key) as Promise<T>;
  }
}

/** As a consumer may that was made anew since it failed the message. */
async function startsLater(
  { config, stream_name: stream, delivered }: js.ConsumerInfo,
  manager: js.JetStreamManager,
): Promise<boolean> {
  if (delivered.consumer_seq > 0) return false;
  if (config.opt_start_time) return Date.parse(config.opt_start_time) > Date.now();
  if (!config.opt_start_seq) return false;
  return config.opt_start_seq > (await manager.streams.info(stream)).state.last_seq + 1;
}

/** Some stored messages are instructions to the server, or its own notes. A copy would do harm. */
function refuseServersOwn({ headers }: DeadLetter): void {
  const fix = "remove the letter if it needs no more work";
  if (readHeader(headers, "Nats-Marker-Reason")) {
    throw new Error(`it is an expiry marker, and a copy would bring its key back; ${fix}`);
  }
  if (readHeader(headers, "Nats-Schedule")) {
    throw new Error(`it defines a schedule, which a copy would cancel; ${fix}`);
  }
}

/** Refuses a stream in which each try would leave a copy and the letter too, or destroy something. */
async function refuseHarm({ config, manager, storedAs, source }: Stop): Promise<void> {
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
