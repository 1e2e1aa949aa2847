import type { Connection } from "../internal/connection.ts";
import { requireDelay, requireOptions } from "../internal/options.ts";
import { messageOf } from "../internal/text/show.ts";
import type { Runner } from "./runner.ts";
import type { Scheduler } from "./scheduler.ts";
import { ClosedByOwner, isUp, watch, type Watcher } from "./watch.ts";

/** Where a runner's messages come from. */
export interface Intake {
  /** Its connection, which is watched, and flushed at the end. */
  nc?: Connection;
  watcher?: Omit<Watcher, "closed">;
  /** Takes no more. Resolves when all that was on its way has been submitted. */
  halt(): unknown;
  /** Frees what is left. */
  close?(): void;
}

type Controls = Pick<Scheduler, "stats" | "paused" | "pump" | "idle" | "close" | "report">;

const STOP_TIMEOUT_MS = 30_000;
/** How long the last replies and acks may take to reach the server. */
const FLUSH_TIMEOUT_MS = 2000;

/** Takes a runner from running to stopped, however that comes about. */
export class Lifecycle {
  readonly runner: Runner;
  /** Whether it has begun to stop. */
  ending = false;

  readonly #scheduler: Controls;
  readonly #intake: Intake;
  readonly #timers: ReturnType<typeof setTimeout>[] = [];
  readonly #ended: Promise<void>;
  #begin!: () => void;
  #force!: () => void;
  #failure: { cause: unknown } | undefined;
  #connected: boolean;
  #over = false;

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
      .then(() => this.#windDown(forced))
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
      return this.end(timeoutMs);
    };
    this.runner = {
      done,
      stats: scheduler.stats,
      pause: () => this.#setPaused(!this.ending),
      resume: () => this.#setPaused(false),
      stop,
      [Symbol.asyncDispose]: () => stop(),
    };
  }

  /** Stops, and after `timeoutMs` aborts what is left. */
  end(timeoutMs: number = STOP_TIMEOUT_MS): Promise<void> {
    if (this.#over) return this.#ended;
    this.ending = true;
    this.#timers.push(setTimeout(this.#force, timeoutMs));
    this.#begin();
    this.#setPaused(false);
    return this.#ended;
  }

  /** The same, and `done` rejects with the cause. */
  fail(cause: unknown, timeoutMs?: number): void {
    if (this.#over || (this.#failure && timeoutMs !== 0)) return;
    if (!this.#failure && !(cause instanceof ClosedByOwner)) this.#scheduler.report(cause);
    this.#failure ??= { cause };
    this.end(timeoutMs);
  }

  async #windDown(forced: Promise<void>): Promise<void> {
    const { nc, halt, close } = this.#intake;
    const scheduler = this.#scheduler;
    await Promise.race([forced, Promise.allSettled([halt()]).then(() => scheduler.idle())]);
    this.#over = true;
    const why = this.#failure ? messageOf(this.#failure.cause) : "the runner was stopped";
    scheduler.close(new Error(`given up: ${why}`));
    close?.();
    if (nc && this.#connected) {
      const late = new Promise((resolve) =>
        this.#timers.push(setTimeout(resolve, FLUSH_TIMEOUT_MS))
      );
      await Promise.race([nc.flush().catch(() => {}), late]);
    }
    this.#timers.forEach((timer) => clearTimeout(timer));
    scheduler.stats.state = this.#failure ? "failed" : "stopped";
  }

  #setPaused(paused: boolean): void {
    this.#scheduler.paused = paused;
    this.#show();
    this.#scheduler.pump();
  }

  #show(): void {
    if (this.#over) return;
    const { stats, paused } = this.#scheduler;
    if (this.ending) stats.state = "stopping";
    else stats.state = !this.#connected ? "reconnecting" : paused ? "paused" : "running";
  }
}
