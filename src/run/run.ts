import type { Incoming } from "../core/client_types.ts";
import { Rejected } from "../core/errors.ts";
import type { MutableMsg } from "../core/mutable_msg.ts";
import { isThenable } from "../core/run_steps.ts";
import type { PipelineFn } from "../core/types.ts";
import { Condition } from "../internal/async/condition.ts";
import { iterate } from "../internal/async/iterate.ts";
import { callHook } from "../internal/async/then.ts";
import { type HeaderFields, headersFrom, isHeaderRecord } from "../internal/headers.ts";
import { type Item, loadItem } from "../internal/item.ts";
import { requireThat } from "../internal/options.ts";
import { Job } from "./job.ts";
import { Lifecycle } from "./lifecycle.ts";
import { requireRunnable, type Runner, type RunnerOptions } from "./runner.ts";
import { Scheduler } from "./scheduler.ts";

/**
 * An item whose headers may also be given by name, as in `{ Tenant: "a" }`.
 * @internal
 */
export type SourceItem<T = unknown> = Omit<Item<T>, "headers"> & {
  headers?: Item["headers"] | HeaderFields;
};

/**
 * Anything that yields items.
 * @internal
 */
export type Source<T> =
  | Iterable<SourceItem<T>>
  | AsyncIterable<SourceItem<T>>
  | ReadableStream<SourceItem<T>>;

class ItemJob extends Job {
  /** The item as it was yielded, which is what gets the ack. */
  readonly item: SourceItem;

  constructor(item: SourceItem, source: object) {
    super(source as Incoming);
    this.item = Object(item);
  }
}

interface Reader {
  next(): IteratorResult<SourceItem> | PromiseLike<IteratorResult<SourceItem>>;
  return?(): unknown;
}

/** How many items may wait out a `Postponed` before the source is read no further. */
const MAX_DEFERRED = 1000;

function open(source: Source<unknown>): Reader {
  const isObject = typeof source === "object" && source !== null;
  if (isObject && "getReader" in source) return iterate(source)[Symbol.asyncIterator]();
  if (isObject && Symbol.asyncIterator in source) {
    const iterator = source[Symbol.asyncIterator]();
    // The client's iterators end only after their next message, unless they are told directly.
    const { stop, unsubscribe = stop } = source as Partial<Record<"stop" | "unsubscribe", unknown>>;
    return {
      next: () => iterator.next(),
      return() {
        if (typeof unsubscribe === "function") callHook(() => unsubscribe.call(source));
        return iterator.return?.();
      },
    };
  }
  requireThat(
    isObject && Symbol.iterator in source,
    "run: source",
    "an iterable or a ReadableStream",
    source,
  );
  return source[Symbol.iterator]();
}

/** The item as a message's source, whose headers must be like the client's. */
function toSource(item: SourceItem): object {
  if (!isHeaderRecord(item?.headers)) return Object(item);
  const headers = headersFrom("run", item.headers as HeaderFields);
  return { ...item, subject: item.subject, headers };
}

function toJob(item: SourceItem): ItemJob {
  let job: ItemJob | undefined;
  try {
    job = new ItemJob(item, toSource(item));
    loadItem(job.msg, item);
  } catch (error) {
    job ??= new ItemJob(item, { subject: item.subject });
    job.fault = { error };
  }
  return job;
}

/**
 * Runs the pipeline on each item of a source, which is read only as fast as the pipeline goes.
 *
 * @example
 * ```ts
 * import { Pipeline } from "@msgpipe/msgpipe";
 * import { json, tap } from "@msgpipe/msgpipe/steps";
 * import { run } from "@msgpipe/msgpipe/run";
 *
 * const runner = run([{ data: "1" }, { data: "2" }], new Pipeline(json(), tap((n) => console.log(n))));
 * await runner.done;
 * ```
 */
export function run<T>(
  source: Source<T>,
  pipeline: PipelineFn<MutableMsg<NoInfer<T>>, Incoming>,
  options: RunnerOptions<NoInfer<T>> = {},
): Runner {
  requireRunnable("run", pipeline, options);
  const reader = open(source);
  let exhausted = false;
  const room = new Condition();

  const ack = (job: ItemJob) => job.item.ack?.();
  const nak = (job: ItemJob) => {
    if (job.item.nak) scheduler.countFate("retried");
    return job.item.nak?.();
  };
  const scheduler: Scheduler<ItemJob> = new Scheduler(pipeline, options, {
    ok: ack,
    dropped: ack,
    failed: (job, error) =>
      error instanceof Rejected && job.item.reject ? job.item.reject(error) : nak(job),
    abandoned: nak,
    again: (job) => toJob(job.item),
    room: () => room.notify(),
  });
  const lifecycle = new Lifecycle(scheduler, {
    // Not awaited: a generator that is waiting for its next item would hold up the stop.
    halt: () => exhausted || callHook(() => reader.return?.()),
  });

  /** Only items whose key is taken wait for a slot, and no more of them than can run at once. */
  function hasRoom(): boolean {
    const waiting = scheduler.stats.pending - Math.min(scheduler.jobSource.deferred, MAX_DEFERRED);
    return scheduler.hasSlot && waiting < scheduler.concurrency;
  }

  async function readAll(): Promise<void> {
    while (true) {
      while (lifecycle.active && !hasRoom()) await room.wait();
      if (!lifecycle.active) return;
      const asked = reader.next();
      const next = isThenable(asked) ? await asked : asked;
      if (next.done) return;
      scheduler.submit(toJob(next.value));
    }
  }

  /** What was read is finished first, however long that takes. */
  const thenEnd = (end: () => unknown) => {
    exhausted = lifecycle.active;
    if (!exhausted) return;
    scheduler.endIntake();
    scheduler.idle().then(end);
  };
  Promise.resolve().then(readAll).then(
    () => thenEnd(() => lifecycle.drain()),
    (error) => thenEnd(() => lifecycle.fail(error)),
  );
  return lifecycle.runner;
}
