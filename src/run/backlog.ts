import { STRAGGLER_WAIT_MS } from "../internal/async/abort.ts";
import type { Job } from "./job.ts";

class Queue {
  first: Job | undefined;
  #last: Job | undefined;

  push(job: Job): void {
    if (this.first) this.#last!.next = job;
    else this.first = job;
    this.#last = job;
  }

  shift(): Job | undefined {
    const job = this.first;
    if (!job) return undefined;
    this.first = job.next;
    job.next = undefined;
    if (!this.first) this.#last = undefined;
    return job;
  }
}

/** The jobs that wait, in order, each behind the earlier ones of its key. */
export class Backlog {
  /** Those whose key is free. */
  readonly ready: Queue = new Queue();
  /** A key is here from when a job takes it until none wants it. */
  readonly #behind = new Map<string, Queue>();
  readonly #holds = new Set<ReturnType<typeof setTimeout>>();

  add(job: Job): void {
    const queue = job.key === undefined ? undefined : this.#behind.get(job.key);
    if (job.key !== undefined && !queue) this.#behind.set(job.key, new Queue());
    (queue ?? this.ready).push(job);
  }

  /** Passes on a finished job's key. If it left work running, later, and then it calls `freed`. */
  release({ key, stragglers }: Job, freed: () => void): void {
    if (key === undefined || !this.#behind.has(key)) return;
    if (!stragglers) return this.#pass(key);
    const free = () => {
      if (!this.#holds.delete(timer)) return;
      clearTimeout(timer);
      this.#pass(key);
      freed();
    };
    const timer = setTimeout(free, STRAGGLER_WAIT_MS);
    this.#holds.add(timer);
    (async () => {
      // A loop, because work that was given up may itself give up more.
      for (const work of stragglers) await work;
      free();
    })();
  }

  /** Takes out every job, and forgets every key. */
  clear(): Job[] {
    const jobs: Job[] = [];
    for (const queue of [this.ready, ...this.#behind.values()]) {
      while (queue.first) jobs.push(queue.shift()!);
    }
    this.#behind.clear();
    this.#holds.forEach((timer) => clearTimeout(timer));
    this.#holds.clear();
    return jobs;
  }

  #pass(key: string): void {
    const next = this.#behind.get(key)!.shift();
    if (next) this.ready.push(next);
    else this.#behind.delete(key);
  }
}
