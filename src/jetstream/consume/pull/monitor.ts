import type * as js from "@nats-io/jetstream";
import type { Connection } from "../../../internal/connection.ts";
import { show } from "../../../internal/text/show.ts";
import { isUp } from "../../../internal/watch.ts";
import { limitOf } from "../../dead_letters/stream_limits.ts";
import { ifFound } from "../../manager.ts";
import { notice } from "../../notice.ts";
import { MAX_WAITING } from "./prefetch.ts";

/** What the monitor needs of the worker. */
export interface MonitorHost {
  readonly nc: Connection;
  readonly manager: Pick<js.JetStreamManager, "consumers">;
  readonly settings: { stream: string };
  report(error: Error): void;
  /** A monitor's `stalled` has changed. */
  stallChanged(): void;
  fail(cause: Error): void;
}

/** What the monitor needs of the one who pulls. */
export interface Puller {
  readonly held: { size: number };
  /** How many messages it would ask for now. */
  wanted(): number;
  /** Whether it has no request open, and is not closed. */
  isIdle(): boolean;
  pull(): void;
  /** The waiting key that has the most messages held, if any does. */
  longestBacklog(): { key: string; messages: number } | undefined;
  /** The consumer has been deleted and created again. */
  recreated(): void;
}

/** What fills a consumer and its worker, at one check. */
export interface Load {
  /** How many messages the server has yet to deliver for the first time. */
  lag: number;
  /** As the server last said. Those that are not held here may be waiting to be delivered again. */
  unacked: { all: number; elsewhere: number };
  maxAckPending: number | undefined;
  /** Whether a redelivery has failed, and gone back to the server once more. */
  failedAgain: boolean;
  /** Whether a new message would get its turn. */
  isFreeForMore: boolean;
  held: number;
  /** Whether any that is held has failed or was postponed. */
  someWait: boolean;
  isOutOfBytes: boolean;
}

/** How often the consumer's info is read while messages are held for long, and while none comes. */
const REFRESH_HOLDING_MS = 1000;
const REFRESH_IDLE_MS = 10_000;
/** A request for it that has had no reply for this long shows that JetStream is unreachable. */
const UNREACHABLE_AFTER_MS = 1000;
/** An election takes a few seconds, and is not worth a report. */
const REPORT_AFTER_MS = 5000;
/** A cluster that is electing a leader may deny, for a moment, a consumer that it has. */
const DENIALS_TO_BELIEVE = 5;
const AFTER_DENIAL_MS = 500;

/**
 * Keeps up with a consumer on the server: its config, whether it exists and can be reached, and why
 * it gives no messages. A connection that is up shows none of that, since it may be half open.
 */
export class ConsumerMonitor {
  config: js.ConsumerConfig;
  /** How many messages the server has yet to deliver, as last heard. */
  lag = 0;
  /** Whether the server has been giving no messages, for a reason that was reported. */
  stalled = false;
  /** Set by a source that has long been unable to start any of the consumer's messages. */
  stallReason: string | undefined;
  /** Whether the latest request for the consumer's info failed, or is overdue. */
  isUnreachable = false;
  /** Grows whenever in-progress acks may have come too late for `ack_wait`. */
  missedDeadlines = 0;

  readonly #name: string;
  /** It names the consumer in reports. */
  readonly #title: string;
  readonly #host: MonitorHost;
  readonly #puller: Puller;
  #created: string;
  #isPaused = false;
  #unacked: Load["unacked"] = { all: 0, elsewhere: 0 };
  #hasReceived = false;
  #refreshedAt = performance.now();
  #refreshing: Promise<js.ConsumerInfo | undefined> | undefined;
  /** When the oldest request that has had no reply was sent. */
  #askedAt: number | undefined;
  /** In-progress acks that were due until this time have arrived, as a later reply shows. */
  #reachedAt = performance.now();
  /** Since when, and why, the server has answered no pull as it should. */
  #pullFailure: { since: number; reason: string } | undefined;
  /** The timer of the look-up that follows a failed pull. It stays set until that has ended. */
  #lookUp: ReturnType<typeof setTimeout> | undefined;
  /** Since when a limit has kept new messages away; `Infinity` once that is reported. */
  #limitedSince: number | undefined;

  constructor(
    { name, config, created }: Pick<js.ConsumerInfo, "name" | "config" | "created">,
    title: string,
    host: MonitorHost,
    puller: Puller,
  ) {
    this.config = config;
    this.#name = name;
    this.#created = created;
    this.#title = title;
    this.#host = host;
    this.#puller = puller;
  }

  get ackWaitMs(): number {
    return Math.min(this.config.ack_wait ?? 30e9, ...this.config.backoff ?? []) / 1e6;
  }

  get maxDeliver(): number {
    return limitOf(this.config.max_deliver);
  }

  /** Whether the consumer is being looked up after a failed pull. No pull is sent meanwhile. */
  get isLookingUp(): boolean {
    return this.#lookUp !== undefined;
  }

  /** Whether the server may have given the message to another worker since it came here. */
  mayHaveLost(delivery: { missedDeadlines: number }): boolean {
    this.#countMissedDeadline();
    return delivery.missedDeadlines !== this.missedDeadlines;
  }

  /** A message has come. */
  received({ pending, redelivered }: js.DeliveryInfo): void {
    this.lag = pending;
    this.#hasReceived = true;
    this.#pullFailure = undefined;
    if (!redelivered) this.#limitedSince = undefined;
  }

  /** A pull was refused or lost. The config may have changed, or the consumer may be gone. */
  pullFailed(reason: string, restMs = 0, denials = 0): void {
    clearTimeout(this.#lookUp);
    const lookUp = this.#lookUp = setTimeout(async () => {
      this.#pullFailure = { since: this.#pullFailure?.since ?? performance.now(), reason };
      // On a half-open link, more pulls would pile up, and be served all at once later.
      const exists = await this.refresh().catch(() => this.#host.nc.flush().catch(() => {}));
      if (this.#lookUp !== lookUp) return;
      if (exists !== false) {
        // While no pull is wanted, none could show that the failure is over.
        if (exists && this.#puller.wanted() <= 0) this.#pullFailure = undefined;
        this.#lookUp = undefined;
        this.#puller.pull();
      } else if (denials + 1 < DENIALS_TO_BELIEVE) {
        this.pullFailed(reason, AFTER_DENIAL_MS, denials + 1);
      } else this.#host.fail(new Error("consumer deleted: the server does not know it"));
    }, restMs);
  }

  /** A pull has ended as it should, or is of no more interest. */
  forgetPullFailure(): void {
    clearTimeout(this.#lookUp);
    this.#lookUp = this.#pullFailure = undefined;
  }

  /** As `info`, but it shares a pending request. Resolves to whether the consumer exists. */
  async refresh(): Promise<boolean> {
    return !!await (this.#refreshing ??= this.info().finally(() => this.#refreshing = undefined));
  }

  /** Asks the server about the consumer, and takes over its config. */
  async info(): Promise<js.ConsumerInfo | undefined> {
    const { manager, settings } = this.#host;
    const askedAt = this.#refreshedAt = performance.now();
    this.#askedAt ??= askedAt;
    let info: js.ConsumerInfo | undefined;
    try {
      info = await ifFound(manager.consumers.info(settings.stream, this.#name));
    } catch (error) {
      this.isUnreachable = true;
      throw error;
    } finally {
      this.#askedAt = undefined;
    }
    this.#countMissedDeadline();
    this.#reachedAt = Math.max(this.#reachedAt, askedAt);
    this.isUnreachable = false;
    // A cluster member that has just restarted may answer with no config.
    if (info?.config) {
      this.config = info.config;
      if (info.created !== this.#created) this.#puller.recreated();
      this.#created = info.created;
    }
    const all = info?.num_ack_pending ?? 0;
    this.#unacked = { all, elsewhere: all - this.#puller.held.size };
    this.lag = info?.num_pending ?? 0;
    this.#isPaused = !!info?.paused;
    return info;
  }

  /** Called periodically. Reads the consumer's info if that is due. */
  check(holdsForLong: boolean): void {
    const now = performance.now();
    this.#countMissedDeadline();
    this.isUnreachable ||= now - (this.#askedAt ?? now) > UNREACHABLE_AFTER_MS;
    if (!holdsForLong && !this.#pullFailure && !this.isUnreachable) this.#reachedAt = now;
    const idleMs = this.#hasReceived ? Infinity : REFRESH_IDLE_MS;
    this.#hasReceived = false;
    const isWatchful = holdsForLong || this.#isPaused || this.isUnreachable;
    const everyMs = isWatchful ? Math.min(REFRESH_HOLDING_MS, this.ackWaitMs / 8) : idleMs;
    if (now - this.#refreshedAt < everyMs || !isUp(this.#host.nc)) return;
    this.refresh().then((exists) => {
      // An open pull finds that out by itself.
      if (exists || this.isLookingUp || !this.#puller.isIdle()) return;
      this.pullFailed("the server does not know it");
    }, () => {});
  }

  /** Called periodically. Says once why the consumer gives no messages, or no new ones. */
  reportStall(worker: Omit<Load, "lag" | "unacked" | "maxAckPending">): void {
    const now = performance.now();
    const maxAckPending = this.config.max_ack_pending;
    const limit = limitInTheWay({
      ...worker,
      lag: this.lag,
      unacked: this.#unacked,
      maxAckPending,
    });
    if (limit && now - (this.#limitedSince ??= now) >= REPORT_AFTER_MS) {
      this.#limitedSince = Infinity;
      this.#reportFull(limit);
    }

    const failure = this.#pullFailure;
    // A lost connection is no stall: the runner's state shows that.
    if (failure && !isUp(this.#host.nc)) failure.since = now;
    let reason = failure && now - failure.since >= REPORT_AFTER_MS ? failure.reason : undefined;
    reason = this.stallReason ?? (this.#isPaused ? "it is paused on the server" : reason);
    if (!!reason === this.stalled) return;
    this.stalled = !!reason;
    this.#host.stallChanged();
    const text = `${this.#title} gives no messages: ${reason}; the runner keeps trying`;
    if (reason) this.#host.report(new Error(text));
  }

  #reportFull(limit: string): void {
    const text = `${this.#title} gives no new messages: ${limit}`;
    const longest = this.#puller.longestBacklog();
    if (!longest) return this.#host.report(notice("CONSUMER_FULL", text));
    const { key, messages } = longest;
    const named = `${text}. Key ${show(key)} has the most, ${messages}; ` +
      "ordered.park sets such a key aside";
    this.#host.report(Object.assign(notice("CONSUMER_FULL", named), { key }));
  }

  /**
   * A message's last in-progress ack may be almost half of `ack_wait` old, so the other half is too
   * long.
   */
  #countMissedDeadline(): void {
    if (performance.now() - this.#reachedAt > this.ackWaitMs * 0.55) this.missedDeadlines++;
  }
}

/** The limit that keeps messages on the server while the runner is free for them, with the fix. */
export function limitInTheWay(load: Load): string | undefined {
  const { unacked, maxAckPending = -1, held } = load;
  const isBacklog = load.lag > 0;
  const isServerFull = maxAckPending > 0 && unacked.all >= maxAckPending;
  if (isBacklog && load.failedAgain && !isServerFull) {
    return "messages that keep failing are delivered again ahead of them; raise backoff, " +
      "lower attempts, or give outage";
  }
  if (!(isBacklog || unacked.elsewhere > 0) || !load.isFreeForMore) return undefined;
  const waiting = "messages that fail or are postponed, and those behind them,";
  if (isBacklog && isServerFull) {
    return `its max_ack_pending of ${maxAckPending} is reached, as when ${waiting} pile up; raise it`;
  }
  // Messages that are only slow make room by themselves.
  if (held > 0 && !load.someWait) return undefined;
  if (held >= MAX_WAITING) return `${waiting} are ${MAX_WAITING}; fix or delete them`;
  return load.isOutOfBytes ? `${waiting} fill maxPendingBytes; raise it` : undefined;
}
