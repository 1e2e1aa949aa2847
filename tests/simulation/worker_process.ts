/** One simulated process, with a supervisor that starts it again whenever it ends. */

import { Kvm } from "@nats-io/kv";
import type { NatsConnection } from "@nats-io/nats-core";
import type { MutableMsg } from "@msgpipe/msgpipe";
import type { consume, ConsumeOptions, Runner } from "@msgpipe/msgpipe/jetstream";
import { Actor } from "./clock.ts";
import { Link } from "./model/link.ts";
import { type Host, keyOf, MAX_WORK_MS, pipelineOf } from "./pipeline.ts";
import { consumerConfigOf, MESSAGE_BYTES, type World } from "./world.ts";

const RESTART_MS = 1000;

export class WorkerProcess implements Host {
  readonly link: Link;
  freezes = 0;
  /** Set while the process is there and `consume` has resolved. */
  runner: Runner | undefined;
  #actor = new Actor();
  #isStopping = false;

  constructor(readonly name: string, readonly world: World, readonly start: typeof consume) {
    this.link = new Link(world.clock, world.server);
    this.link.delayMs = world.scenario.setup.latencyMs;
    this.#launch(0);
  }

  /** Ends it at once. The supervisor starts it again after `downMs`. */
  kill(downMs = RESTART_MS): void {
    this.#actor.isDead = true;
    this.runner = undefined;
    this.link.cut();
    this.#launch(downMs);
  }

  crash(): void {
    this.world.ledger.log(`${this.name} crashes`);
    this.kill();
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

  isRunning(count: number): void {
    if (this.runner) this.world.checks.holds(count, this.runner.stats);
  }

  /** Does something to the runner, from within the process. */
  #act(inMs: number, action: (runner: Runner) => unknown): void {
    this.world.clock.after(inMs, () => this.runner && action(this.runner), this.#actor);
  }

  #launch(inMs: number): void {
    const actor = this.#actor = new Actor();
    this.#isStopping = false;
    this.world.clock.after(inMs, () => this.#main(actor), actor);
  }

  async #main(actor: Actor): Promise<void> {
    const { ledger } = this.world;
    const nc = await this.link.connect(actor);
    let runner;
    try {
      runner = await this.start(nc, pipelineOf(this.world, this, nc), await this.#options(nc));
    } catch (error) {
      return this.#exit(actor, `cannot start: ${(error as Error).message}`);
    }
    if (actor.isDead) return;
    ledger.log(`${this.name} has started`);
    this.runner = runner;
    const replacedAtStart = this.world.replacements;
    await runner.done.catch((error) => {
      const hasCause = replacedAtStart < this.world.replacements || this.world.isJustReplaced;
      if (!hasCause && !actor.isDead) ledger.fail("worker ended", `${this.name}: ${error.message}`);
      this.#exit(actor, "has failed");
    });
  }

  #exit(actor: Actor, how: string, downMs?: number): void {
    if (actor.isDead) return;
    this.world.ledger.log(`${this.name} ${how}`);
    this.kill(downMs);
  }

  async #options(nc: NatsConnection): Promise<ConsumeOptions> {
    const { setup } = this.world.scenario;
    const { ordered, messagesInBytes } = setup;
    const store = await new Kvm(nc).open("leases");
    return {
      stream: "IN",
      consumer: consumerConfigOf(setup),
      deadLetter: "dead.all",
      concurrency: setup.concurrency,
      key: setup.keyed ? keyOf : undefined,
      ordered: ordered &&
        { store, leaseMs: ordered.leaseMs, partitions: ordered.partitions || undefined },
      outage: setup.outage,
      attempts: setup.attempts,
      backoff: setup.backoffMs,
      prefetch: setup.prefetch,
      maxPendingBytes: messagesInBytes && Math.ceil(messagesInBytes * MESSAGE_BYTES * 1.1),
      maxWorkMs: MAX_WORK_MS,
      onError: (error, msg) => this.#onError(error as Error, msg),
    };
  }

  #onError(error: Error, msg: MutableMsg | undefined): void {
    const { ledger } = this.world;
    if (!msg) return ledger.log(`${this.name} reports: ${error.message}`);
    const account = ledger.accountOf(msg.string());
    account.failures++;
    ledger.log(`${this.name} fails ${account.message.id}: ${error.message}`);
  }
}
