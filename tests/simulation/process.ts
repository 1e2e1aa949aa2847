/** One simulated process, with a supervisor that starts it again whenever it ends. */

import type { NatsConnection } from "@nats-io/nats-core";
import type { MutableMsg } from "@msgpipe/msgpipe";
import type { Runner } from "@msgpipe/msgpipe/jetstream";
import { Actor } from "./clock.ts";
import type { Account } from "./ledger.ts";
import { Link } from "./model/link.ts";
import type { World } from "./world.ts";

const RESTART_MS = 1000;

/** What a process runs once it has connected. */
export type Program = (nc: NatsConnection, process: Process) => Promise<Runner>;

export class Process {
  readonly link: Link;
  /** How often it has been started, and frozen. */
  lives = 0;
  freezes = 0;
  /** Set while the process is there and its program has started. */
  runner: Runner | undefined;
  /** The codes of what the runner has reported. */
  readonly reported = new Set<unknown>();
  /** The messages whose runs are in their work. */
  readonly working = new Map<MutableMsg, Account>();
  #actor = new Actor();
  #isStopping = false;

  constructor(readonly name: string, readonly world: World, readonly program: Program) {
    this.link = new Link(world.clock, world.server);
    this.link.delayMs = world.scenario.setup.latencyMs;
    this.#launch(0);
  }

  /** Ends it at once. The supervisor starts it again after `downMs`. */
  kill(downMs = RESTART_MS): void {
    this.#actor.isDead = true;
    this.runner = undefined;
    this.reported.clear();
    for (const account of this.working.values()) account.killedRuns++;
    this.working.clear();
    this.link.cut();
    this.#launch(downMs);
  }

  freeze(forMs: number): void {
    this.freezes++;
    this.#actor.frozenUntil = Math.max(this.#actor.frozenUntil, this.world.clock.now + forMs);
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
      await runner.stop();
      this.#exit(actor, "has stopped", downMs);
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
    this.world.ledger.log(`${this.name} reports: ${message}`);
  }

  /** Does something to the runner, from within the process. */
  #act(inMs: number, action: (runner: Runner) => unknown): void {
    this.world.clock.after(inMs, () => this.runner && action(this.runner), this.#actor);
  }

  #launch(inMs: number): void {
    const actor = this.#actor = new Actor();
    this.#isStopping = false;
    this.lives++;
    this.world.clock.after(inMs, () => this.#main(actor), actor);
  }

  async #main(actor: Actor): Promise<void> {
    const { ledger, clock } = this.world;
    const launchedAt = clock.now;
    const nc = await this.link.connect(actor);
    let runner;
    try {
      runner = await this.program(nc, this);
    } catch (error) {
      return this.#exit(actor, `cannot start: ${(error as Error).message}`);
    }
    if (actor.isDead) return;
    ledger.log(`${this.name} has started`);
    this.runner = runner;
    await runner.done.catch((error) => {
      const hasCause = this.world.deletedAt >= launchedAt;
      if (!hasCause && !actor.isDead) ledger.fail("worker ended", `${this.name}: ${error.message}`);
      this.#exit(actor, "has failed");
    });
  }

  #exit(actor: Actor, how: string, downMs?: number): void {
    if (actor.isDead) return;
    this.world.ledger.log(`${this.name} ${how}`);
    this.kill(downMs);
  }
}
