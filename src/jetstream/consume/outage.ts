import type { MutableMsg } from "../../core/mutable_msg.ts";
import { messageOf, show } from "../../internal/text/show.ts";
import type { Scheduler } from "../../run/scheduler.ts";
import { notice } from "../notice.ts";
import { type Cause, refunded } from "./attempts.ts";
import type { Delivery } from "./delivery.ts";
import type { DeliveryJob } from "./delivery_job.ts";
import { Dependency, type Down } from "./dependency.ts";
import type { Histories } from "./histories.ts";
import type { PullConsumer } from "./pull/pull_consumer.ts";
import { MAX_WAITING } from "./pull/prefetch.ts";
import type { Settings } from "./options.ts";

type Options = NonNullable<Settings["outage"]>;

/** The messages of any further scope are retried with their backoff, and are not held back. */
const MAX_SCOPES = 10_000;
/** Once half of the slots are busy, probes take no more than one slot in so many, or one in all. */
const SLOTS_A_PROBE = 16;

const isUntried = (job: DeliveryJob) => job.notBefore === 0 && job.state === "waiting";

/**
 * Waits out dependencies that are down. Each scope has one, and without `scope` there is one in
 * all.
 *
 * When `after` different messages of a scope have failed in a row, their attempts are given back.
 * The scope's messages are then held back, and one runs at a time, as a probe, until one succeeds.
 * Probes prefer a message that has not run, so a run of bad messages is passed in the end.
 */
export class Outage {
  readonly #options: Options;
  readonly #scheduler: Scheduler<DeliveryJob>;
  readonly #histories: Histories | undefined;
  /** By scope. */
  readonly #dependencies = new Map<string | undefined, Dependency>();
  /** Those that are not up. Of them, those that are due and may have a probe, and those probing. */
  readonly #down = new Set<Dependency>();
  readonly #due = new Set<Dependency>();
  readonly #probing = new Set<Dependency>();
  /**
   * Those that count as down though they are up: too few of their messages can run to begin an
   * outage.
   */
  readonly #stuck = new Set<Dependency>();
  /** Counts starts and failures, to tell which came first. */
  #clock = 0;
  /** Whether a probe has been due since the last message arrived. */
  #mayPull = false;
  #isInProbeLoop = false;

  constructor(options: Options, scheduler: Scheduler<DeliveryJob>, histories?: Histories) {
    this.#histories = histories;
    this.#options = options;
    this.#scheduler = scheduler;
    this.#show();
  }

  /** Whether all messages are held back, since there are no scopes and an outage is on. */
  get stopsAll(): boolean {
    return this.#down.size > 0 && !this.#options.scope;
  }

  isDown(scope: string | undefined): boolean {
    return this.#down.size > 0 && !!this.#dependencies.get(scope)?.state.down;
  }

  /** A time by the clock that tells which of two starts or failures came first. */
  now(): number {
    return ++this.#clock;
  }

  /** What the user's `isDown` says of the error, or `undefined` if it does not say. */
  claims(error: unknown, msg: MutableMsg): boolean | undefined {
    try {
      return this.#options.isDown?.(error, msg);
    } catch (error) {
      this.#scheduler.report(error, msg);
    }
  }

  received(job: DeliveryJob): void {
    this.#mayPull = false;
    if (this.#options.scope && !job.fault) job.takeOutageScope(this.#options.scope);
    const { failures, waits, failedAt } = job.delivery.attempts;
    const hasFailed = failures > 0 || (waits > 0 && !!this.#options.scope);
    if (hasFailed && failedAt === undefined) this.#adopt(job.delivery);
  }

  /** Goes on from the failures that a message has had in another worker. */
  #adopt(delivery: Delivery): void {
    const { attempts, outageScope } = delivery;
    const dependency = this.#dependencyOf(outageScope);
    dependency?.failing.add(delivery);
    // The successes that spoke against it are not known here, so they count from now on.
    if (attempts.failures > 0) delivery.attempts = { ...attempts, failedAt: this.now() };
    else if (attempts.wait && dependency?.state.name === "up") {
      dependency.streak.set(delivery, 0);
      dependency.lastError ??= new Error(attempts.wait.error);
    }
  }

  /** Whether the job must wait for the end of an outage. If so, it is woken then, or as a probe. */
  holdsBack(job: DeliveryJob): boolean {
    if (this.#down.size === 0 || job.fault || job.isolation) return false;
    const dependency = this.#dependencies.get(job.delivery.outageScope);
    const state = dependency?.state;
    if (!state?.down || (state.name === "probing" && state.probe === job)) return false;
    state.down.waiting.add(job);
    if (state.name === "due") this.#due.add(dependency!);
    return true;
  }

  started(job: DeliveryJob): void {
    const { outageScope, attempts: { failedAt } } = job.delivery;
    job.startedAt = this.now();
    if (failedAt === undefined) return;
    job.successesBefore = this.#dependencies.get(outageScope)?.successesSince(failedAt) ?? 0;
  }

  /** Whether others have shown, before this run began, that its dependency works. */
  othersSucceed({ delivery, successesBefore }: DeliveryJob): boolean {
    const dependency = this.#dependencies.get(delivery.outageScope);
    return dependency?.state.name === "up" && dependency.isOutweighedBy(successesBefore);
  }

  /** any → up, but work that began before the outage says nothing of whether it is over. */
  succeeded(job: DeliveryJob): void {
    const dependency = this.#dependencies.get(job.delivery.outageScope);
    if (!dependency) return;
    dependency.succeeded(job);
    const { down } = dependency.state;
    if (down ? job.startedAt < down.beganAt : !this.#stuck.has(dependency)) return;
    this.#end(dependency);
    const text = `the outage${ofScope(dependency)} is over, and the runner is back at full speed`;
    this.#report("OUTAGE_ENDED", text, dependency);
  }

  /** Counts towards an outage a failure that may be the dependency's. */
  failed(delivery: Delivery, cause: Cause, error: unknown): void {
    const dependency = this.#dependencyOf(delivery.outageScope);
    dependency?.failing.add(delivery);
    if (dependency?.state.name !== "up") return;
    const { streak } = dependency;
    dependency.lastError = error;
    streak.set(delivery, (streak.get(delivery) ?? 0) + (cause === "unknown" ? 1 : 0));
    if (streak.size >= this.#options.after) this.#begin(dependency, error);
  }

  /** The message goes on as another delivery, since it has been parked. */
  replace(original: Delivery, copy: Delivery): void {
    const dependency = this.#dependencies.get(original.outageScope);
    if (dependency?.failing.delete(original)) dependency.failing.add(copy);
    if (dependency?.streak.has(original)) {
      dependency.streak.set(copy, dependency.streak.get(original)!);
    }
    dependency?.streak.delete(original);
  }

  /** While it `stopsAll`: 1 if the next probe needs a message, or else 0. */
  wanted(consumer: PullConsumer): number {
    const [{ state }] = this.#down;
    const mayPull = (this.#mayPull || state.name === "due") && consumer.held.size < MAX_WAITING;
    return mayPull && !find(state.down!.waiting, isUntried) ? 1 : 0;
  }

  /** Follows up the probes that have ended, and starts those that are due. */
  probe(): void {
    // A probe that ends at once leads back here, and the loop below then goes on.
    if (this.#down.size === 0 || this.#isInProbeLoop) return;
    this.#isInProbeLoop = true;
    do this.#followUpProbes(); while (this.#startProbe());
    this.#isInProbeLoop = false;
  }

  /** When messages that are held back fill `maxPendingBytes`, frees one's payload for a new one. */
  makeRoomIn(consumer: PullConsumer): void {
    if (this.#down.size === 0 || !consumer.isShortOfBytes) return;
    if (this.stopsAll && this.wanted(consumer) === 0) return;
    for (const { state } of this.#down) {
      const { waiting, emptied } = state.down!;
      const oldest = find(waiting, (job) => job.key === undefined && job.state === "waiting");
      if (!oldest || waiting.size < 2) continue;
      waiting.delete(oldest);
      this.#scheduler.withdraw((job) => job === oldest);
      consumer.held.dropPayload(oldest.delivery);
      emptied.push(oldest.delivery);
      return;
    }
  }

  /** Called every few seconds. */
  check(consumers: readonly PullConsumer[]): void {
    this.#prune();
    if (this.#options.scope) this.#findStuckScopes(consumers);
  }

  /**
   * When a scope is also a `key`, its messages wait behind the first, and only that one ever fails.
   * Such a scope is reported as down. Its first message is its probe already, and keeps its
   * backoff.
   */
  #findStuckScopes(consumers: readonly PullConsumer[]): void {
    const counts = new Map<Dependency, number>();
    for (const { outageScope, job } of consumers.flatMap(({ held }) => held.values())) {
      const dependency = this.#dependencies.get(outageScope);
      if (!dependency?.streak.size || !job || !this.#scheduler.isDeferred(job)) continue;
      counts.set(dependency, (counts.get(dependency) ?? 0) + 1);
    }
    for (const dependency of this.#dependencies.values()) {
      let count = counts.get(dependency) ?? 0;
      for (const { job } of dependency.streak.keys()) count += (job as DeliveryJob)?.parked ?? 0;
      if (count < this.#options.after || this.#stuck.has(dependency)) continue;
      this.#stuck.add(dependency);
      this.#show();
      const cause = dependency.lastError;
      const text = `an outage${ofScope(dependency)} has begun: ${count} messages have failed or ` +
        `wait behind one that has, and none succeeds. The last error: ${messageOf(cause)}`;
      this.#report("OUTAGE_BEGAN", text, dependency, { cause });
    }
  }

  /**
   * Forgets each scope of which no message is left. With no scopes, the one dependency stays: only
   * a success ends its outage, and its successes count against messages that were nakked.
   */
  #prune(): void {
    for (const dependency of this.#dependencies.values()) {
      if (dependency.prune() || !this.#options.scope) continue;
      this.#end(dependency);
      this.#dependencies.delete(dependency.scope);
    }
  }

  /** any → up, with no report, as when a process has handed on all its partitions. */
  reset(): void {
    for (const dependency of [...this.#down, ...this.#stuck]) this.#end(dependency);
  }

  /** As `reset`, but what is held back stays so, for the scheduler to abandon. */
  close(): void {
    for (const { state, failing } of this.#down) {
      state.down!.waiting.clear();
      failing.clear();
    }
    this.reset();
  }

  #dependencyOf(scope: string | undefined): Dependency | undefined {
    if (!this.#dependencies.has(scope) && this.#dependencies.size < MAX_SCOPES) {
      this.#dependencies.set(scope, new Dependency(scope));
    }
    return this.#dependencies.get(scope);
  }

  /** up → resting */
  #begin(dependency: Dependency, cause: unknown): void {
    const { streak } = dependency;
    const text = `an outage${ofScope(dependency)} has begun: ${streak.size} messages failed in a ` +
      `row, so one is tried at a time until one succeeds. The last error: ${messageOf(cause)}`;
    for (const [delivery, spent] of streak) {
      delivery.attempts = refunded(delivery.attempts, spent);
      // From now on the outage says when it runs, and not its backoff.
      if (!delivery.isPostponed) delivery.endWait();
      if (delivery.stored) this.#histories?.update(delivery);
    }
    streak.clear();
    this.#rest(dependency, { beganAt: this.now(), rests: 0, waiting: new Set(), emptied: [] });
    this.#down.add(dependency);
    const isNews = !this.#stuck.delete(dependency);
    this.#show();
    if (isNews) this.#report("OUTAGE_BEGAN", text, dependency, { cause });
  }

  /** → resting, and after the backoff → due */
  #rest(dependency: Dependency, down: Down): void {
    let ms = 1000;
    try {
      ms = this.#options.backoff(++down.rests);
    } catch (error) {
      this.#scheduler.report(error);
    }
    const timer = setTimeout(() => {
      this.#becomeDue(dependency, down);
      this.#scheduler.pump();
    }, ms);
    dependency.state = { name: "resting", down, timer };
  }

  #becomeDue(dependency: Dependency, down: Down): void {
    dependency.state = { name: "due", down };
    this.#due.add(dependency);
    this.#mayPull = true;
  }

  /**
   * probing → resting, if the probe failed or was postponed; → due, if it was dropped or rejected.
   */
  #followUpProbes(): void {
    for (const dependency of this.#probing) {
      const { state } = dependency;
      if (state.name !== "probing" || state.probe.state !== "done") continue;
      this.#probing.delete(dependency);
      if (state.probe.delivery.state === "held") this.#rest(dependency, state.down);
      else this.#becomeDue(dependency, state.down);
    }
  }

  /** due → probing, for one dependency. Returns whether there may be more to do. */
  #startProbe(): boolean {
    const [dependency] = this.#due;
    const { paused, concurrency, stats } = this.#scheduler;
    const hasRoom = this.#probing.size < Math.max(1, concurrency / SLOTS_A_PROBE) ||
      stats.inFlight < concurrency / 2;
    if (!dependency || paused || !hasRoom) return false;
    this.#due.delete(dependency);
    const down = dependency.state.down!;
    const probe = find(down.waiting, isUntried) ??
      find(down.waiting, (job) => job.state === "waiting");
    if (probe) {
      down.waiting.delete(probe);
      dependency.state = { name: "probing", down, probe };
      this.#probing.add(dependency);
      this.#scheduler.wake([probe]);
    } else down.emptied.shift()?.nakUncounted();
    return true;
  }

  /** any → up */
  #end(dependency: Dependency): void {
    const { state, failing } = dependency;
    if (this.#stuck.delete(dependency)) this.#show();
    if (!state.down) return;
    dependency.state = { name: "up" };
    for (const set of [this.#down, this.#due, this.#probing]) set.delete(dependency);
    if (state.name === "resting") clearTimeout(state.timer);
    this.#show();
    for (const delivery of state.down.emptied) delivery.nakUncounted();
    const due = [...failing].flatMap(({ job, notBefore }) =>
      job && notBefore <= performance.now() ? job : []
    );
    const jobs = [...state.down.waiting, ...due];
    if (jobs.length > 0) this.#scheduler.wake(jobs);
  }

  #show(): void {
    const size = this.#down.size + this.#stuck.size;
    this.#scheduler.show({ outage: size > 0, ...this.#options.scope && { scopesDown: size } });
  }

  #report(
    code: "OUTAGE_BEGAN" | "OUTAGE_ENDED",
    text: string,
    { scope }: Dependency,
    options?: ErrorOptions,
  ): void {
    const error = notice(code, text, options);
    this.#scheduler.report(scope === undefined ? error : Object.assign(error, { scope }));
  }
}

function ofScope({ scope }: Dependency): string {
  return scope === undefined ? "" : ` of scope ${show(scope)}`;
}

function find<T>(items: Iterable<T>, matches: (item: T) => boolean): T | undefined {
  for (const item of items) if (matches(item)) return item;
}
