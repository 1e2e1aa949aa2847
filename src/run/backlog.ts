import { ABANDONED_TASK_WAIT_MS } from "../internal/async/abort.ts";
import { BusyMap } from "../internal/async/busy_map.ts";
import { MAX_DELAY_MS } from "../internal/options.ts";
import type { Job } from "./job.ts";

/** Jobs in order, linked through the jobs themselves. */
class Queue {
  first: Job | undefined;
  size = 0;
  /** How many of them have run before. */
  retries = 0;
  #last: Job | undefined;

  push(job: Job): void {
    if (this.first) this.#last!.next = job;
    else this.first = job;
    this.#last = job;
    this.size++;
    if (job.notBefore > 0) this.retries++;
  }

  unshift(job: Job): void {
    job.next = this.first;
    this.first = job;
    this.#last ??= job;
    this.size++;
    if (job.notBefore > 0) this.retries++;
  }

  shift(): Job | undefined {
    const job = this.first;
    if (!job) return undefined;
    this.first = job.next;
    job.next = undefined;
    if (!this.first) this.#last = undefined;
    this.size--;
    if (job.notBefore > 0) this.retries--;
    return job;
  }

  /** Takes out the jobs that match, and keeps the others in order. */
  remove(matches: (job: Job) => boolean): Job[] {
    const removed: Job[] = [];
    for (let left = this.size; left > 0; left--) {
      const job = this.shift()!;
      if (matches(job)) removed.push(job);
      else this.push(job);
    }
    return removed;
  }
}

/** The jobs behind the one that has a key. */
class KeyQueue extends Queue {
  /** Whether the job that has the key is waiting for its time. */
  deferred = false;
}

type Timer = ReturnType<typeof setTimeout>;

/** The jobs that wait, in order, each behind the earlier ones of its key. */
export class Backlog {
  /** Those that have their key, and whose time has come. */
  readonly ready: Queue = new Queue();
  /** A key is here from when a job takes it until none wants it. */
  readonly #behind = new BusyMap<string, KeyQueue>();
  /** Those that have their key, and wait for their time or, with no timer, to be woken. */
  readonly #deferred = new Map<Job, Timer | undefined>();
  /** The keys that are kept for work that was given up. */
  readonly #holds = new Set<Timer>();
  readonly #onReady: () => void;

  /** `onReady` is called when a job becomes ready by the passing of time. */
  constructor(onReady: () => void) {
    this.#onReady = onReady;
  }

  get hasDeferred(): boolean {
    return this.#deferred.size > 0;
  }

  /** Whether the job waits for its time or to be woken, or behind one that does. */
  isDeferred(job: Job): boolean {
    return this.#deferred.has(job) ||
      (job.key !== undefined && !!this.#behind.get(job.key)?.deferred);
  }

  add(job: Job): void {
    const queue = job.key === undefined ? undefined : this.#behind.get(job.key);
    if (queue) {
      queue.push(job);
      if (queue.deferred) job.jobSource!.deferred++;
      return;
    }
    if (job.key !== undefined) this.#behind.set(job.key, new KeyQueue());
    this.#grant(job);
  }

  /** Adds the next run of a job that still has its key, ahead of the others that want that key. */
  addAgain(job: Job): void {
    const queue = job.key === undefined ? undefined : this.#behind.get(job.key);
    if (queue) queue.unshift(job);
    else this.add(job);
  }

  /** Sets aside a job that has been taken from `ready`. It keeps its key. */
  holdBack(job: Job): void {
    this.#deferred.set(job, undefined);
    this.#countDeferred(job, true);
  }

  /** Makes a job ready that is held back, or waits for its time. */
  wake(job: Job): void {
    if (!this.#deferred.has(job)) return;
    this.#endDeferral(job);
    this.ready.push(job);
  }

  /** Passes on a finished job's key: at once, or when the work that it gave up on has ended. */
  release({ key, jobSource, abandonedTasks }: Job): void {
    if (key === undefined || !this.#behind.has(key)) return;
    if (!abandonedTasks) return this.#pass(key);
    const free = () => {
      if (!this.#holds.delete(timer)) return;
      clearTimeout(timer);
      jobSource!.heldKeys--;
      this.#pass(key);
      this.#onReady();
    };
    const timer = setTimeout(free, ABANDONED_TASK_WAIT_MS);
    this.#holds.add(timer);
    jobSource!.heldKeys++;
    (async () => {
      // A loop, because work that was given up may itself give up more.
      for (const work of abandonedTasks) await work;
      free();
    })();
  }

  /** Takes out the jobs that match, with all that wait behind them. */
  remove(matches: (job: Job) => boolean): Job[] {
    const deferred = [...this.#deferred.keys()].filter(matches);
    for (const job of deferred) this.#endDeferral(job);
    const removed = [...deferred, ...this.ready.remove(matches)];
    for (const { key } of [...removed]) {
      if (key === undefined) continue;
      removed.push(...this.#behind.get(key)!.remove(() => true));
      this.#behind.delete(key);
    }
    for (const queue of this.#behind.values()) {
      if (!queue.deferred && queue.first && matches(queue.first)) {
        removed.push(...queue.remove(() => true));
      }
    }
    return removed;
  }

  /** Takes out just these jobs, if they wait. Those behind them move up. */
  discard(jobs: ReadonlySet<Job>): Job[] {
    const matches = (job: Job) => jobs.has(job);
    const behind = [...new Set(Array.from(jobs, ({ key }) => key))].flatMap((key) => {
      const queue = key === undefined ? undefined : this.#behind.get(key);
      const removed = queue?.remove(matches) ?? [];
      for (const { jobSource } of queue?.deferred ? removed : []) jobSource!.deferred--;
      return removed;
    });
    for (const job of jobs) this.wake(job);
    const first = this.ready.remove(matches);
    for (const { key } of first) if (key !== undefined) this.#pass(key);
    return [...first, ...behind];
  }

  /** Takes out every job, and forgets every key. */
  clear(): Job[] {
    const jobs = this.remove(() => true);
    this.#behind.clear();
    this.#holds.forEach((timer) => clearTimeout(timer));
    this.#holds.clear();
    return jobs;
  }

  #pass(key: string): void {
    const next = this.#behind.get(key)!.shift();
    if (next) this.#grant(next);
    else this.#behind.delete(key);
  }

  /** The job has its key. It is ready now, or when its time comes. */
  #grant(job: Job): void {
    const waitMs = job.notBefore && job.notBefore - performance.now();
    if (waitMs <= 0) this.ready.push(job);
    else this.#defer(job, waitMs);
  }

  #defer(job: Job, waitMs: number): void {
    const timer = setTimeout(() => {
      this.wake(job);
      this.#onReady();
    }, Math.min(Math.ceil(waitMs), MAX_DELAY_MS));
    this.#deferred.set(job, timer);
    this.#countDeferred(job, true);
  }

  #endDeferral(job: Job): void {
    clearTimeout(this.#deferred.get(job));
    this.#deferred.delete(job);
    this.#countDeferred(job, false);
  }

  #countDeferred({ key, jobSource }: Job, deferred: boolean): void {
    const queue = key === undefined ? undefined : this.#behind.get(key);
    if (queue) queue.deferred = deferred;
    jobSource!.deferred += (1 + (queue?.size ?? 0)) * (deferred ? 1 : -1);
  }
}
