/**
 * Fake time for several processes in one. An event runs with all the promises that it settles before
 * the next begins. Processes meet only through events, so whatever runs belongs to the event's actor.
 * That is what lets one process be killed or frozen, which a library of fake timers cannot do.
 */

import { createHash } from "node:crypto";
import { nextTick } from "node:process";
import { nuid } from "@nats-io/nats-core";
import { Random } from "./random.ts";

/** Whose timers they are: a process's, or the environment's. */
export class Actor {
  /** Once it is dead, none of its timers fires. */
  isDead = false;
  /** Until then, its timers wait. */
  frozenUntil = 0;
  /** When its synchronous work ends. Until then its own clock reads that time, and its timers wait. */
  busyUntil = 0;
  /** How far its wall clock is ahead. */
  wallStepMs = 0;
}

export class Timer {
  isCancelled = false;
  /** When it would run, if its actor were never frozen. */
  dueAt = 0;

  constructor(readonly run: () => void, readonly actor: Actor, readonly everyMs = 0) {}

  cancel(): void {
    this.isCancelled = true;
  }
}

/** The wall clock's time at the start. */
export const EPOCH_MS = Date.UTC(2030, 0, 1);

/** Takes the place of the global timers, clocks and sources of chance, until it is disposed of. */
export class Clock implements Disposable {
  /** The server, the links and the operator. */
  readonly environment = new Actor();
  /** Whole milliseconds since the start. */
  now = 0;
  /** How many events have run. */
  events = 0;
  /** What timers have thrown, and promises that were rejected with nobody listening. */
  readonly uncaught: unknown[] = [];
  #current = this.environment;
  /** By their time, the timers in the order in which they were set. */
  readonly #timers = new Map<number, Timer[]>();
  readonly #undo = new DisposableStack();

  constructor(seed: number) {
    const random = new Random(~seed);
    // As in Node, a process's timer takes a millisecond at least.
    const delayOf = (ms = 0) => ms >= 1 ? ms : 1;
    const cancel = (timer?: Timer) => timer?.cancel();
    this.#replace(globalThis, {
      setTimeout: (run: (...args: unknown[]) => void, ms?: number, ...args: unknown[]) =>
        this.after(this.aheadMs + delayOf(ms), () => run(...args), this.#current),
      setInterval: (run: () => void, ms?: number) =>
        this.#plan(this.aheadMs + delayOf(ms), new Timer(run, this.#current, delayOf(ms))),
      setImmediate: (run: () => void) => this.after(this.aheadMs, run, this.#current),
      clearImmediate: cancel,
      clearTimeout: cancel,
      clearInterval: cancel,
    });
    const localNow = () => this.now + this.aheadMs;
    this.#replace(Date, { now: () => EPOCH_MS + localNow() + this.#current.wallStepMs });
    this.#replace(performance, { now: localNow });
    this.#replace(Math, { random: random.next });
    this.#replace(crypto, {
      randomUUID: () => `${random.next()}`,
      getRandomValues: (bytes: Uint8Array) => {
        for (let at = 0; at < bytes.length; at++) bytes[at] = random.between(0, 255);
        return bytes;
      },
    });
    // The real one ends on another thread, at a moment that no seed decides.
    this.#replace(crypto.subtle, {
      digest: (name: string, data: Uint8Array) =>
        Promise.resolve(
          new Uint8Array(createHash(name.replace("SHA-", "sha")).update(data).digest()).buffer,
        ),
    });
    // The client makes an error for each request, and their stacks would take much of the time.
    this.#replace(Error, { stackTraceLimit: undefined });
    nuid.reset();

    const onRejection = (event: PromiseRejectionEvent) => {
      event.preventDefault();
      this.uncaught.push(event.reason);
    };
    addEventListener("unhandledrejection", onRejection);
    this.#undo.defer(() => removeEventListener("unhandledrejection", onRejection));
  }

  /** How far synchronous work has taken the current actor past `now`. */
  get aheadMs(): number {
    return Math.max(0, this.#current.busyUntil - this.now);
  }

  /** Blocks the current actor's event loop, as synchronous work of this length does. */
  block(ms: number): void {
    this.#current.busyUntil = this.now + this.aheadMs + ms;
  }

  /** Plans an event. */
  after(ms: number, run: () => void, actor: Actor = this.environment): Timer {
    return this.#plan(ms, new Timer(run, actor));
  }

  /** Runs events, in the order of their times, until the condition holds or none is left. */
  async runUntil(isOver: () => boolean): Promise<void> {
    await settled();
    for (; this.#timers.size > 0; this.now++) {
      if (!this.#timers.has(this.now)) continue;
      for (let timer; (timer = this.#timers.get(this.now)?.shift());) {
        if (!this.#fire(timer)) continue;
        await settled();
        if (isOver()) return;
      }
      this.#timers.delete(this.now);
    }
  }

  [Symbol.dispose](): void {
    this.#undo.dispose();
    nuid.reset();
  }

  #plan(ms: number, timer: Timer): Timer {
    const at = timer.dueAt = this.now + Math.ceil(ms);
    if (!this.#timers.get(at)?.push(timer)) this.#timers.set(at, [timer]);
    return timer;
  }

  /** Overdue timers keep their order, as in a real runtime, even if one freeze prolongs another. */
  #putOff(timer: Timer, until: number): void {
    const timers = this.#timers.get(until) ?? [];
    timers.splice(timers.findLastIndex(({ dueAt }) => dueAt <= timer.dueAt) + 1, 0, timer);
    this.#timers.set(until, timers);
  }

  /** Returns whether it ran. */
  #fire(timer: Timer): boolean {
    const { actor } = timer;
    if (timer.isCancelled || actor.isDead) return false;
    const freeAt = Math.max(actor.frozenUntil, actor.busyUntil);
    if (freeAt > this.now) {
      this.#putOff(timer, freeAt);
      return false;
    }
    if (timer.everyMs) this.#plan(timer.everyMs, timer);
    this.events++;
    this.#current = actor;
    try {
      timer.run();
    } catch (error) {
      this.uncaught.push(error);
    }
    return true;
  }

  /** It assigns, because to define a global again makes the engine throw its compiled code away. */
  #replace(owner: object, members: Record<string, unknown>): void {
    const real = Object.keys(members).map((name) => [name, Reflect.get(owner, name)]);
    Object.assign(owner, members);
    this.#undo.defer(() => void Object.assign(owner, Object.fromEntries(real)));
  }
}

/** A tick that a promise asks for comes when no promise is left to settle. */
function settled(): Promise<void> {
  return new Promise((resolve) => void Promise.resolve(resolve).then(nextTick));
}
