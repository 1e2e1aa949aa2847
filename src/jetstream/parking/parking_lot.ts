import { messageOf, show } from "../../internal/text/show.ts";
import { isUp } from "../../internal/watch.ts";
import type { Delivery } from "../consume/delivery.ts";
import type { WorkerParts } from "../consume/delivery_source.ts";
import type { StoredHistory } from "../consume/history_store.ts";
import { notice } from "../notice.ts";
import { durableNameOf } from "../setup.ts";
import { type ParkingSetup, problemWithParking, recordPlace } from "./check.ts";
import { prefixOf } from "./parked_message.ts";
import { ParkingStream } from "./parking_stream.ts";
import { QuickRequests } from "./quick_requests.ts";
import { Turns } from "./turns.ts";

/** A partition's parking, as the lot sees it. */
export interface Member {
  /** Parks the keys that are in the way of others. */
  check(): void;
  /** Ends the wait of that message, if it is the first of one of its keys. */
  retryNow(record: StoredHistory): void;
}

/** What the processes of the consumer have agreed on in the bucket. */
export interface Peers {
  /** Whether every process that could be a partition's next owner parks in the same place. */
  mayPark(): boolean;
  /** How many of the partition's owners in a row have crashed. */
  crashesOf(partition: number): number;
}

const MAX_PARKED_KEYS = 100_000;
const CHECK_MS = 100;
/** A failure is reported again only after so long without one. */
const QUIET_MS = 60_000;

/** What the partitions of one process share for parking: the stream, the limits and the stats. */
export class ParkingLot {
  readonly worker: WorkerParts;
  readonly peers: Peers;
  readonly stream: ParkingStream;
  readonly turns: Turns;
  /** The start of the subjects of this consumer's parked keys. */
  readonly prefix: string;
  readonly members = new Set<Member>();
  readonly #timer: ReturnType<typeof setInterval>;
  readonly #setup: ParkingSetup;
  readonly #requests: QuickRequests;
  /** Pages of histories, kept while keys are being restored, so that each is read once for all. */
  #pages = new Map<number, Promise<StoredHistory[]>>();
  readonly #stats = { parkedKeys: 0, parkedMessages: 0 };
  readonly #lastFailureAt = { copy: -Infinity, drain: -Infinity };
  #hasReportedFull = false;

  constructor(worker: WorkerParts, setup: ParkingSetup, peers: Peers) {
    const { nc, settings } = worker;
    this.worker = worker;
    this.peers = peers;
    this.#setup = setup;
    this.#requests = new QuickRequests(nc);
    this.stream = new ParkingStream(nc, setup.place.stream, settings.jetstream, this.#requests);
    this.prefix = prefixOf(setup.place.park, settings.stream, durableNameOf(settings.consumer));
    const { concurrency = 1, maxPendingBytes } = settings;
    this.turns = new Turns(2 * concurrency, maxPendingBytes, nc.info?.max_payload);
    this.count(0, 0);
    this.#timer = setInterval(() => {
      if (!this.turns.hasQueue) this.#pages.clear();
      for (const member of this.members) member.check();
    }, CHECK_MS);
    worker.histories!.onRetryRequest = (record) => {
      this.forgetHistories();
      for (const member of this.members) member.retryNow(record);
    };
  }

  close(): void {
    clearInterval(this.#timer);
    this.#requests.close();
  }

  /** Gives a key's first message its stored history. Throws if the bucket does not answer. */
  async restore(delivery: Delivery): Promise<void> {
    const read = this.#pages;
    if (!await this.worker.histories!.restore([delivery], read)) {
      throw new Error("the bucket with its history does not answer");
    }
    if (read !== this.#pages) await this.restore(delivery);
  }

  /** Another process may have written histories since they were read. */
  forgetHistories(): void {
    this.#pages = new Map();
  }

  get isEmpty(): boolean {
    return this.#stats.parkedKeys === 0;
  }

  /** Adds to the stats. */
  count(keys: number, messages: number): void {
    this.#stats.parkedKeys += keys;
    this.#stats.parkedMessages += messages;
    this.worker.scheduler.show(this.#stats);
  }

  /** Whether one more key may be parked. If not, it says so once. */
  hasRoom(): boolean {
    if (this.#stats.parkedKeys < MAX_PARKED_KEYS) return true;
    if (!this.#hasReportedFull) {
      const text = `${MAX_PARKED_KEYS} keys are parked, which is the most for one process, so ` +
        "further waiting keys stay held, and can hold up others; start more processes";
      this.worker.report(notice("PARKING_FULL", text));
    }
    this.#hasReportedFull = true;
    return false;
  }

  /** Called before keys are parked. Throws unless the stream is there, and is still fit for it. */
  async prepare(): Promise<void> {
    const { nc } = this.worker;
    const config = await this.stream.config();
    const subjects = `${this.prefix}.>`;
    const problem = problemWithParking(config, subjects, this.#setup.source, nc.info?.version);
    if (problem) throw new Error(`it ${problem}`);
    // A key that could not be read back would never run again.
    await this.stream.last(`${this.prefix}.none`);
    await this.recordPlace();
  }

  recordPlace(): Promise<void> {
    return recordPlace(this.worker.settings, this.#setup.place);
  }

  reportFailure(of: "copy" | "drain", cause: unknown): void {
    // The runner's state shows a lost connection.
    if (!isUp(this.worker.nc) || this.worker.nc.isClosed()) return;
    const now = performance.now();
    const isNew = now - this.#lastFailureAt[of] >= QUIET_MS;
    this.#lastFailureAt[of] = now;
    if (!isNew) return;
    const stream = `stream ${show(this.stream.name)}`;
    const text = of === "copy"
      ? `a message could not be parked in ${stream}, so it stays held, and can hold up other keys`
      : `a parked message could not be read or removed in ${stream}, so its key waits`;
    this.worker.report(notice("PARKING_FAILED", `${text}: ${messageOf(cause)}`, { cause }));
  }
}
