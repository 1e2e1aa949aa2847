import type { Bucket } from "../../internal/connection.ts";
import { isUnanswered } from "../../internal/nats_fault/nats_fault.ts";
import { MAX_DELAY_MS } from "../../internal/options.ts";
import { messageOf } from "../../internal/text/show.ts";
import { isUp } from "../../internal/watch.ts";
import type { Scheduler } from "../../run/scheduler.ts";
import { consumerKey } from "../bucket_entry.ts";
import { causesOf } from "../dead_letters/causes.ts";
import { notice } from "../notice.ts";
import {
  type Attempts,
  isolatedRunBegun,
  isolatedRunEnded,
  merged,
  notCounted,
  suspicionOf,
} from "./attempts.ts";
import type { Delivery } from "./delivery.ts";
import type { DeliveryJob } from "./delivery_job.ts";
import {
  HistoryStore,
  MAX_KEY_LENGTH,
  pageOf,
  PAGES,
  readOldRecords,
  type StoredHistory,
} from "./history_store.ts";
import type { ConsumerHost, PullConsumer } from "./pull/pull_consumer.ts";

type Host = ConsumerHost & { readonly scheduler: Pick<Scheduler, "wake"> };

/** A crash may lose the retries of this long. In return, a short retry costs no write. */
const UNSAVED_MS = 5000;
/** How often failed writes are repeated, and requests for a retry are looked for. */
const CHECK_MS = 1000;
/** One page is searched for the records of finished messages after so many checks. */
const CHECKS_A_SWEEP = 5;
const MAX_ERROR_LENGTH = 256;
/** In place of an error's text, for a wait that `Postponed` asked for. */
const POSTPONED = "postponed";

/** With its causes, because "fetch failed" alone does not tell whoever is on call why. */
function errorText(error: unknown): string {
  return [messageOf(error), ...causesOf(error)].join(": ").slice(0, MAX_ERROR_LENGTH);
}

/** Keeps the attempts of a worker's messages in its bucket, for whichever worker has them next. */
export class Histories {
  readonly store: HistoryStore;
  /** Set by `ParkingLot`, whose waiting messages no consumer holds. */
  onRetryRequest: ((record: StoredHistory) => void) | undefined;
  readonly #worker: Host;
  readonly #bucket: Bucket;
  readonly #durable: string;
  readonly #consumers: () => readonly PullConsumer[];
  /** The deliveries whose last write has failed. */
  readonly #unsaved = new Set<Delivery>();
  /** Since when an outage has held back each delivery that has not run, in Unix milliseconds. */
  readonly #heldBackSince = new WeakMap<Delivery, number>();
  readonly #timer: ReturnType<typeof setInterval>;
  #isChecking = false;
  #checks = 0;
  /** It starts anywhere, so that short-lived workers sweep all pages between them. */
  #sweptPage = Math.floor(Math.random() * PAGES);
  #hasReported = false;

  constructor(worker: Host, bucket: Bucket, consumers: () => readonly PullConsumer[]) {
    const { stream, consumer } = worker.settings;
    this.#worker = worker;
    this.#bucket = bucket;
    this.#durable = typeof consumer === "string" ? consumer : consumer.durable_name!;
    this.#consumers = consumers;
    const onFull = () => this.#report(new Error("too many messages are waiting for its size"));
    this.store = new HistoryStore(bucket, stream, this.#durable, onFull);
    this.#timer = setInterval(() => this.#check(), CHECK_MS);
  }

  /**
   * Gives redeliveries their stored attempts and due times, before their jobs are made. Resolves to
   * `false` if the bucket did not answer, so that another try may help. `read` has the pages that
   * need not be read again, and gets those that are read.
   */
  async restore(
    deliveries: Delivery[],
    read: Map<number, Promise<StoredHistory[]>> = new Map(),
  ): Promise<boolean> {
    const unread = deliveries.filter((one) => one.isParked || !one.isRestored);
    try {
      const pages = [...new Set(unread.map(({ msg }) => pageOf(msg.seq)))];
      for (const page of pages) if (!read.has(page)) read.set(page, this.store.readPage(page));
      const records = await Promise.all(pages.map((page) => read.get(page)!));
      const bySequence = new Map(records.flat().map((record) => [record.seq, record]));
      for (const delivery of unread) {
        const record = bySequence.get(delivery.msg.seq);
        if (record) this.#apply(record, delivery);
      }
      await this.#applyOldRecords(unread);
    } catch (error) {
      read.clear();
      this.#report(error);
      if (isUnanswered(error) || !isUp(this.#worker.nc)) return false;
    }
    for (const delivery of unread) delivery.isRestored = true;
    return true;
  }

  /**
   * Notes that the job's message waits for another run, and stores that unless the wait is short.
   */
  waitBegan({ delivery, failure }: DeliveryJob): void {
    const { attempts, notBefore, stored } = delivery;
    const now = Date.now();
    const ms = Math.min(Math.ceil(notBefore - performance.now()), MAX_DELAY_MS);
    const error = failure ? errorText(failure.error) : POSTPONED;
    const wait = { since: attempts.wait?.since ?? now, dueAt: now + ms, ms, error };
    delivery.attempts = { ...attempts, wait };
    const isLong = Math.max(ms, wait.dueAt - (stored?.at ?? wait.since)) > UNSAVED_MS;
    if (isLong) this.update(delivery);
  }

  /** Stores the delivery's record as it is now, and keeps trying while the delivery is held. */
  update(delivery: Delivery): void {
    this.#unsaved.delete(delivery);
    if (delivery.state !== "held") return;
    this.#write(delivery, delivery.attempts).catch(() => this.#unsaved.add(delivery));
  }

  /** As `update`, for one that waits. If it has not run, an outage has held it back since then. */
  storeWait(delivery: Delivery, since: number = Date.now()): void {
    const { attempts } = delivery;
    const wait = attempts.wait ??
      { since, dueAt: Date.now(), ms: 0, error: "held back by an outage" };
    delivery.attempts = { ...attempts, wait };
    this.update(delivery);
  }

  /** Stores the records of deliveries that a clean stop or a handover is about to nak. */
  async save(deliveries: Delivery[]): Promise<void> {
    const held = deliveries.filter(({ state }) => state === "held");
    await Promise.allSettled(held.map((delivery) => {
      const { isRestored, attempts, msg } = delivery;
      if (isRestored) return this.#write(delivery, notCounted(attempts));
      // The bucket knows more of it than this worker does.
      return this.store.change(msg.seq, (record) => record && notCounted(record));
    }));
  }

  /** Stores the record of a message that is being parked. It stays when this delivery is acked. */
  async park(delivery: Delivery): Promise<void> {
    await this.#write(delivery, delivery.attempts, true);
    delivery.stored = undefined;
  }

  /** Records an isolated run as a crash, which it is unless `endIsolatedRun` follows. */
  beginIsolatedRun(delivery: Delivery): Promise<void> {
    return this.#write(delivery, isolatedRunBegun(delivery.attempts));
  }

  async endIsolatedRun(delivery: Delivery): Promise<void> {
    delivery.attempts = isolatedRunEnded(delivery.attempts);
    // The rest of the record stays as it is, since another worker may have the message by now.
    await this.store.change(delivery.msg.seq, (record) => record && isolatedRunEnded(record))
      .catch(() => this.#unsaved.add(delivery));
  }

  /** Resolves when the writes that are on their way have ended. */
  close(): Promise<unknown> {
    clearInterval(this.#timer);
    return this.store.settled();
  }

  /** From now on, the delivery's record goes when its message does. */
  #track(delivery: Delivery): NonNullable<Delivery["stored"]> {
    const { seq } = delivery.msg;
    return delivery.stored ??= { remove: () => void this.store.remove(seq).catch(() => {}) };
  }

  #apply(record: StoredHistory, delivery: Delivery): void {
    this.#track(delivery);
    // Another time is that of an earlier stream, and a count as high that of an earlier consumer.
    if (record.storedAt !== delivery.msg.info.timestampNanos) return;
    if (!delivery.isParked && record.deliveries >= delivery.attempts.deliveries) return;
    const { wait } = delivery.attempts = merged(delivery.attempts, record);
    if (!wait || wait.dueAt !== record.wait?.dueAt) return;
    delivery.notBefore = performance.now() +
      Math.max(0, Math.min(wait.dueAt - Date.now(), wait.ms));
    delivery.isPostponed = wait.error === POSTPONED;
    if (record.retryNow) delivery.endWait();
    // Its last owner crashed while it parked it.
    if (delivery.isParked && !record.parked) this.update(delivery);
  }

  /** A worker of 0.2.0 may have stopped cleanly with these messages, or crashed on one. */
  async #applyOldRecords(deliveries: Delivery[]): Promise<void> {
    const { stream, attempts: limit, ordered, outage } = this.#worker.settings;
    const suspected = deliveries.filter((one) => suspicionOf(one.attempts, limit, true) !== "none");
    if (suspected.length === 0) return;
    const partition = suspected[0].msg.info.consumer.slice(this.#durable.length + 1) || "0";
    const key = `${consumerKey(stream, this.#durable)}.${ordered ? partition : "shared"}`;
    const lookUp = await readOldRecords(outage?.store ?? this.#bucket, key);
    for (const delivery of suspected) {
      const { attempts, msg } = delivery;
      const old = lookUp(msg.seq, msg.info.timestampNanos);
      const uncounted = Math.max(attempts.uncounted, old.uncounted);
      delivery.attempts = { ...attempts, uncounted, crashes: attempts.crashes ?? old.crashes };
    }
  }

  async #write(delivery: Delivery, attempts: Attempts, parks?: true): Promise<void> {
    const { deliveries, uncounted, failures, waits, crashes, wait } = attempts;
    const { streamSequence: seq, timestampNanos: storedAt, consumer } = delivery.msg.info;
    const stored = this.#track(delivery);
    stored.at = Date.now();
    const key = this.#worker.settings.key && delivery.userKey;
    const record: StoredHistory = {
      ...{ seq, storedAt, consumer, deliveries, uncounted, failures, waits, crashes, wait },
      key: key?.slice(0, MAX_KEY_LENGTH),
      backlog: stored.backlog,
      parked: parks || delivery.isParked || undefined,
    };
    try {
      await this.store.change(seq, (earlier) => {
        const isSameWait = earlier?.wait?.dueAt === wait?.dueAt;
        const retryNow = isSameWait ? earlier?.retryNow : undefined;
        // A delivery that has never been submitted has no key yet.
        return { ...record, key: record.key ?? earlier?.key, retryNow };
      });
    } catch (error) {
      this.#report(error);
      throw error;
    }
  }

  async #check(): Promise<void> {
    if (this.#isChecking || !isUp(this.#worker.nc)) return;
    this.#isChecking = true;
    for (const delivery of [...this.#unsaved]) this.update(delivery);
    this.#storeBacklogs();
    const sweeps = ++this.#checks % CHECKS_A_SWEEP === 0;
    await Promise.allSettled([this.#grantRetries(), sweeps && this.#sweep()]);
    this.#isChecking = false;
  }

  /** For `waitingKeys`: gives each key that has waited for long a record, with its backlog. */
  #storeBacklogs(): void {
    const now = Date.now();
    const waiting = this.#consumers().flatMap((one) =>
      one.deferred > 0 ? one.held.waitingKeys() : []
    );
    for (const { first, messages } of waiting) {
      const { attempts, stored } = first;
      const since = attempts.wait?.since ?? this.#heldBackSince.get(first) ?? now;
      this.#heldBackSince.set(first, since);
      const isCurrent = stored?.at !== undefined && (stored.backlog ?? 1) === messages;
      if (isCurrent || now - (stored?.at ?? since) < UNSAVED_MS) continue;
      this.#track(first).backlog = messages;
      this.storeWait(first, since);
    }
  }

  async #grantRetries(): Promise<void> {
    const someWait = this.#consumers().some(({ deferred }) => deferred > 0);
    if (!someWait && !this.onRetryRequest) return;
    for (const record of await this.store.retryRequests()) {
      const consumer = this.#consumers().find(({ durable }) => durable === record.consumer);
      const delivery = consumer?.held.get(record.seq);
      if (delivery && delivery.attempts.wait?.dueAt === record.wait?.dueAt) {
        delivery.endWait();
        if (delivery.job) this.#worker.scheduler.wake([delivery.job]);
      }
      this.onRetryRequest?.(record);
    }
  }

  /**
   * A record is left over after a crash, or when its message is removed while no worker holds it.
   */
  async #sweep(): Promise<void> {
    const { manager, settings } = this.#worker;
    if (this.#consumers().length === 0) return;
    const records = await this.store.readPage(this.#sweptPage = (this.#sweptPage + 1) % PAGES);
    for (const { durable, held } of this.#consumers()) {
      const unheld = records.filter(({ consumer, seq, parked }) =>
        consumer === durable && !parked && !held.has(seq)
      );
      if (unheld.length === 0) continue;
      const { ack_floor } = await manager.consumers.info(settings.stream, durable);
      const finished = unheld.filter(({ seq }) => seq <= ack_floor.stream_seq);
      const unlessParked = (record?: StoredHistory) => record?.parked && record;
      await Promise.all(finished.map(({ seq }) => this.store.change(seq, unlessParked)));
    }
  }

  #report(cause: unknown): void {
    if (this.#hasReported || !isUp(this.#worker.nc)) return;
    this.#hasReported = true;
    const text = "the bucket could not keep the history of a message, so after a restart it may " +
      `run early, or more often than its attempts allow: ${messageOf(cause)}`;
    this.#worker.report(notice("HISTORY_NOT_KEPT", text, { cause }));
  }
}
