import type { Connection } from "../internal/connection.ts";
import { requireDelay, requireOptions } from "../internal/options.ts";
import { messageOf } from "../internal/text/show.ts";
import { fatalErrors, type Runner } from "./runner.ts";
import type { Scheduler } from "./scheduler.ts";
import { ClosedByOwner, isUp, watch, type Watcher } from "../internal/watch.ts";

/** Where a runner's messages come from. */
export interface Intake {
  /** Its connection, which is watched, and flushed at the end. */
  nc?: Connection;
  watcher?: Omit<Watcher, "closed">;
  /** Takes no more. Resolves when all that was on its way has been submitted. */
  halt(): unknown;
  /** The runner was paused, or has resumed. */
  paused?(paused: boolean): void;
  /** Frees what is left. */
  close?(): unknown;
}

type Controls = Pick<
  Scheduler,
  "stats" | "show" | "paused" | "pump" | "finishSoon" | "endIntake" | "close" | "report"
>;

const STOP_TIMEOUT_MS = 30_000;
/** How long the last replies and acks may take to reach the server. */
const FLUSH_TIMEOUT_MS = 2000;

/**
 * - `active`: it takes messages. `stats.state` is `running`, `paused` or `reconnecting`.
 * - `draining`: it takes no more, and finishes what it holds.
 * - `closing`: it has given up what was left, and flushes its last replies and acks.
 * - `ended`: `stats.state` is `stopped` or `failed`.
 */
type Phase = "active" | "draining" | "closing" | "ended";

/** Takes a runner from running to stopped, however that comes about. */
export class Lifecycle {
  readonly runner: Runner;

  #phase: Phase = "active";
  readonly #scheduler: Controls;
  readonly #intake: Intake;
  readonly #timers: ReturnType<typeof setTimeout>[] = [];
  readonly #ended: Promise<void>;
  #begin!: () => void;
  #force!: () => void;
  #failure: { cause: unknown } | undefined;
  #connected: boolean;
  #stalled = false;

  constructor(scheduler: Controls, intake: Intake) {
    this.#scheduler = scheduler;
    this.#intake = intake;
    this.#connected = !intake.nc || isUp(intake.nc);
    this.#show();
    const unwatch = intake.nc && watch(intake.nc, {
      ...intake.watcher,
      closed: (cause) => this.fail(cause, 0),
      connected: (up) => {
        this.#connected = up;
        this.#show();
        intake.watcher?.connected?.(up);
      },
    });
    const forced = new Promise<void>((resolve) => this.#force = resolve);
    this.#ended = new Promise<void>((resolve) => this.#begin = resolve)
      .then(() => Promise.race([forced, this.#finishWork()]))
      .then(() => this.#close())
      .then(() => this.#end())
      .then(unwatch);
    const done = this.#ended.then(() => {
      if (this.#failure) throw this.#failure.cause;
    });
    // The cause goes to `onError` too, so nobody has to await `done`.
    done.catch(() => {});

    const stop = (options: { timeoutMs?: number } = {}) => {
      requireOptions("stop", options, ["timeoutMs"]);
      const { timeoutMs = STOP_TIMEOUT_MS } = options;
      requireDelay("stop: timeoutMs", timeoutMs, 0);
      return this.drain(timeoutMs);
    };
    this.runner = {
      done,
      stats: scheduler.stats,
      pause: () => this.#setPaused(this.active),
      resume: () => this.#setPaused(false),
      stop,
      [Symbol.asyncDispose]: () => stop(),
    };
  }

  /** Whether it still takes messages. */
  get active(): boolean {
    return this.#phase === "active";
  }

  /** active → draining. After `timeoutMs` it closes, finished or not. Resolves when it has ended. */
  drain(timeoutMs: number = STOP_TIMEOUT_MS): Promise<void> {
    if (this.#closed) return this.#ended;
    this.#phase = "draining";
    this.#timers.push(setTimeout(this.#force, timeoutMs));
    this.#begin();
    this.#setPaused(false);
    return this.#ended;
  }

  /** As `drain`, and `done` rejects with the cause. */
  fail(cause: unknown, timeoutMs?: number): void {
    if (this.#closed || (this.#failure && timeoutMs !== 0)) return;
    if (!this.#failure && !(cause instanceof ClosedByOwner)) {
      fatalErrors.add(Object(cause));
      this.#scheduler.report(cause);
    }
    this.#failure ??= { cause };
    this.drain(timeoutMs);
  }

  /** Says whether the source is unreachable, although the connection is up. */
  setStalled(stalled: boolean): void {
    this.#stalled = stalled;
    this.#show();
  }

  get #closed(): boolean {
    return this.#phase === "closing" || this.#phase === "ended";
  }

  async #finishWork(): Promise<void> {
    this.#scheduler.endIntake();
    await Promise.allSettled([this.#intake.halt()]);
    await this.#scheduler.finishSoon();
  }

  /** draining → closing */
  async #close(): Promise<void> {
    const { nc, close } = this.#intake;
    this.#phase = "closing";
    const why = this.#failure ? messageOf(this.#failure.cause) : "the runner was stopped";
    // The intake goes first, or a message that is nakked could come straight here again.
    const closed = close?.();
    const sent = Promise.all([closed, this.#scheduler.close(new Error(`given up: ${why}`))]);
    const late = new Promise((resolve) => this.#timers.push(setTimeout(resolve, FLUSH_TIMEOUT_MS)));
    const flushed = sent.then(() => this.#connected ? nc?.flush().catch(() => {}) : undefined);
    await Promise.race([flushed, late]);
  }

  /** closing → ended */
  #end(): void {
    this.#phase = "ended";
    this.#timers.forEach((timer) => clearTimeout(timer));
    this.#show();
  }

  #setPaused(paused: boolean): void {
    const changed = this.#scheduler.paused !== paused;
    this.#scheduler.paused = paused;
    this.#show();
    if (changed) this.#intake.paused?.(paused);
    this.#scheduler.pump();
  }

  #show(): void {
    this.#scheduler.show({ state: this.#state() });
  }

  #state(): Runner["stats"]["state"] {
    const { paused } = this.#scheduler;
    if (this.#phase === "ended") return this.#failure ? "failed" : "stopped";
    if (!this.active) return "stopping";
    if (!this.#connected || (this.#stalled && !paused)) return "reconnecting";
    return paused ? "paused" : "running";
  }
}
