/** One simulated process, with a supervisor that starts it again whenever it ends. */

import type { NatsConnection } from "@nats-io/nats-core";
import type { Runner } from "@msgpipe/msgpipe/jetstream";
import { Actor } from "./clock.ts";
import type { Ending, Run } from "./ledger.ts";
import { Link } from "./model/link.ts";
import type { Environment } from "./environment.ts";

const RESTART_MS = 1000;
/** After this long, `stop` aborts what still runs. */
const STOP_TIMEOUT_MS = 30_000;

/** What a process runs once it has connected. */
export type Program = (nc: NatsConnection, process: Process) => Promise<Runner>;

export class Process {
  readonly link: Link;
  /** How often it has been started. */
  lives = 0;
  /** When each of those lives ended, unless by a clean stop. */
  readonly crashedAt = new Map<number, number>();
  /** When its program last started. */
  startedAt = 0;
  /** The count of partitions that it was last started with. */
  partitionCount = 0;
  /** Set while the process is there and its program has started. */
  runner: Runner | undefined;
  /** The codes of what the runner has reported. */
  readonly reported = new Set<unknown>();
  /** Its runs that have not ended. */
  readonly runs = new Set<Run>();
  /** What it has done at times that the rest of the environment has not reached yet. */
  #ahead: { at: number; note: () => void }[] = [];
  #actor = new Actor();
  #isStopping = false;

  constructor(readonly name: string, readonly environment: Environment, readonly program: Program) {
    this.link = new Link(environment.clock, environment.server);
    this.link.delayMs = environment.setup.latencyMs;
    this.#launch(0);
  }

  /** Whether its timers are on time. */
  get isAwake(): boolean {
    return Math.max(this.#actor.frozenUntil, this.#actor.busyUntil) < this.environment.clock.now;
  }

  /**
   * Tells the checks of something that it does. Synchronous work takes a process past the time of
   * the others, so that waits until they have caught up.
   */
  observe(note: () => void): void {
    const { clock } = this.environment;
    const catchUp = () => {
      while (this.#ahead[0]?.at <= clock.now) this.#ahead.shift()!.note();
    };
    this.#ahead.push({ at: clock.now + clock.aheadMs, note });
    if (clock.aheadMs > 0) clock.after(clock.aheadMs, catchUp);
    else catchUp();
  }

  endRun(run: Run, ending: Ending): void {
    run.ending = ending;
    run.endedAt = this.environment.clock.now;
    this.runs.delete(run);
    this.environment.checks.progress.noteActivity();
  }

  /** Ends it at once. The supervisor starts it again after `downMs`. */
  kill(downMs = RESTART_MS, cause: "kill" | "poison" | "handover" = "kill"): void {
    if (this.environment.workers.includes(this)) this.environment.disruptions.note(cause);
    if (cause !== "handover") this.crashedAt.set(this.lives, this.environment.clock.now);
    this.#actor.isDead = true;
    this.#ahead = [];
    this.runner = undefined;
    this.reported.clear();
    for (const run of this.runs) this.endRun(run, "killed");
    this.link.cut();
    this.#launch(downMs);
  }

  freeze(forMs: number): void {
    for (const run of this.runs) run.wasFrozen = true;
    this.#actor.frozenUntil = Math.max(this.#actor.frozenUntil, this.environment.clock.now + forMs);
  }

  stepWallClock(byMs: number): void {
    this.#actor.wallStepMs += byMs;
  }

  /** Stops the runner as a deploy does. The next one starts `downMs` after it has ended. */
  stop(downMs: number): void {
    this.#act(0, async (runner) => {
      if (this.#isStopping) return;
      this.#isStopping = true;
      const actor = this.#actor;
      const { clock, disruptions, checks } = this.environment;
      this.environment.ledger.log(`${this.name} is stopping`);
      checks.progress.noteActivity();
      let cause: "handover" | "kill" = "handover";
      const forcing = clock.after(STOP_TIMEOUT_MS - 1, () => disruptions.note(cause = "kill"));
      disruptions.note("handover", STOP_TIMEOUT_MS);
      await runner.stop();
      forcing.cancel();
      this.#exit(actor, "has stopped", downMs, cause);
    });
  }

  pause(forMs: number): void {
    this.#act(0, (runner) => runner.pause());
    this.#act(forMs, (runner) => runner.resume());
  }

  /** Hears a runner's own news. */
  report(error: unknown): void {
    const { code, message } = error as Error & { code?: unknown };
    this.reported.add(code);
    if (code === "OUTAGE_BEGAN") this.environment.disruptions.note("outage", 1000);
    this.observe(() => {
      this.environment.ledger.log(`${this.name} reports: ${message}`);
      this.environment.checks.probes.reported(this, error as Error);
    });
  }

  /** Does something to the runner, from within the process. */
  #act(inMs: number, action: (runner: Runner) => unknown): void {
    this.environment.clock.after(inMs, () => this.runner && action(this.runner), this.#actor);
  }

  #launch(inMs: number): void {
    const actor = this.#actor = new Actor();
    this.#isStopping = false;
    this.lives++;
    this.environment.clock.after(inMs, () => this.#main(actor), actor);
  }

  async #main(actor: Actor): Promise<void> {
    const { ledger, clock } = this.environment;
    const launchedAt = clock.now;
    this.partitionCount = this.environment.partitionsOfWorkers;
    const nc = await this.link.connect(actor);
    let runner;
    try {
      runner = await this.program(nc, this);
    } catch (error) {
      return this.#exit(actor, `cannot start: ${(error as Error).message}`, RESTART_MS, "handover");
    }
    if (actor.isDead) return;
    ledger.log(`${this.name} has started`);
    this.runner = runner;
    this.startedAt = clock.now;
    this.environment.checks.progress.noteActivity();
    // The others hand it its share of the partitions, once their running messages have ended.
    if (this.environment.setup.ordered) {
      this.environment.disruptions.note("handover", STOP_TIMEOUT_MS);
    }
    await runner.done.catch((error) => {
      const hasCause = this.environment.deletedAt >= launchedAt ||
        (!!this.environment.heldBack && error.code === "PARTITIONS_UNUSABLE");
      if (!hasCause && !actor.isDead) ledger.fail("worker ended", `${this.name}: ${error.message}`);
      this.#exit(actor, "has failed");
    });
  }

  #exit(actor: Actor, how: string, downMs?: number, cause?: "handover" | "kill"): void {
    if (actor.isDead) return;
    this.observe(() => {
      this.environment.ledger.log(`${this.name} ${how}`);
      this.kill(downMs, cause);
    });
  }
}
