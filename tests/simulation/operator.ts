/** What a person does to a running system: deploys, redrives, and changes the partition count. */

import { deadLetters } from "@msgpipe/msgpipe/jetstream";
import { Actor } from "./clock.ts";
import { Link } from "./model/link.ts";
import { DEAD_LETTER_SUBJECT, type Environment, MESSAGE_BYTES } from "./environment.ts";

/** How long the workers get to stop and to start with a new count, before the change is undone. */
const TRIAL_MS = 50_000;

export class Operator {
  #redrives = 0;
  #hasChangedCount = false;

  constructor(readonly environment: Environment) {}

  /** Stops each worker in turn, `gapMs` after the last. */
  deploy(gapMs: number): void {
    const { workers, clock } = this.environment;
    workers.forEach((worker, at) => clock.after(at * gapMs, () => worker.stop(gapMs / 2)));
  }

  /** Sends the dead letters back. Each gets a payload that works, with an id of its own. */
  redrive(): void {
    const { clock, server, ledger } = this.environment;
    if (this.environment.heldBack) return;
    const actor = new Actor();
    const redriveAll = async () => {
      const nc = await new Link(clock, server).connect(actor);
      for await (
        const dead of deadLetters(nc, { stream: "DEAD", deadLetter: DEAD_LETTER_SUBJECT })
      ) {
        const { key } = ledger.accountOf(new TextDecoder().decode(dead.data)).message;
        const data = new TextEncoder().encode(`${key}r${dead.id}`.padEnd(MESSAGE_BYTES));
        await dead.redrive({ data });
      }
    };
    this.#redrives++;
    clock.after(0, () =>
      redriveAll()
        .catch((error) => ledger.log(`the redrive fails: ${error.message}`))
        .finally(() => this.#redrives--), actor);
  }

  /**
   * Stops the publishers, and after `waitMs` ends the workers and starts them with the other of the
   * counts 2 and 4, whether or not they have finished. If they refuse to start, the old count is
   * put back. Returns what it does, for the history.
   */
  changePartitionCount(waitMs: number, kills: boolean): string {
    const { environment } = this;
    const { clock, workers, ledger, partitions: before } = environment;
    if (this.#hasChangedCount || this.#redrives > 0 || !before) return "not now";
    this.#hasChangedCount = true;
    const count = before === 2 ? 4 : 2;
    environment.heldBack = [];
    environment.disruptions.note("contact", waitMs + TRIAL_MS);

    const endsAt = clock.now + waitMs + TRIAL_MS;
    const watch = () => {
      const isAccepted = workers.some(({ runner, partitionCount }) =>
        partitionCount === count && runner?.stats.partitions?.length
      );
      if (!isAccepted && clock.now < endsAt) return void clock.after(10, watch);
      environment.partitions = environment.partitionsOfWorkers = isAccepted ? count : before;
      ledger.log(`-- the publishers go on, with ${environment.partitions} partitions`);
      for (const worker of workers) {
        if (worker.partitionCount !== environment.partitions) worker.kill();
      }
      for (const message of environment.releasePublishers()) environment.publish(message);
    };
    clock.after(waitMs, () => {
      environment.partitionsOfWorkers = count;
      for (const worker of workers) kills ? worker.kill() : worker.stop(1000);
      watch();
    });
    return `to ${count}, after ${waitMs} ms and ${kills ? "a crash" : "a stop"}`;
  }
}
