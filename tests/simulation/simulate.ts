/** Runs one scenario to its end, or to the first promise that is broken. */

import { consume, follow } from "@msgpipe/msgpipe/jetstream";
import { Clock } from "./clock.ts";
import { STRIKES } from "./faults.ts";
import { Follower } from "./follower.ts";
import type { Failure } from "./ledger.ts";
import { Operator } from "./operator.ts";
import { Process } from "./process.ts";
import type { Scenario } from "./scenario.ts";
import { workerOf } from "./worker.ts";
import { World } from "./world.ts";

/** The least time that a run goes on for after the last message and fault, to see what comes late. */
const AFTERMATH_MS = 30_000;
/** How often the checks look at the whole. */
const LOOK_MS = 500;
/** More events than this between two looks are a loop that does not wait. */
const MOST_EVENTS = 10_000;

export interface Runners {
  consume?: typeof consume;
  follow?: typeof follow;
}

export interface Result {
  failure: Failure | undefined;
  history: string[];
  simulatedMs: number;
}

/** `runners` take the place of the real ones, to show that a check can fail. */
export async function simulate(scenario: Scenario, runners: Runners = {}): Promise<Result> {
  using clock = new Clock(scenario.seed);
  const { setup, messages, faults } = scenario;
  const world = new World(setup, clock);
  const { ledger, workers, checks: { delivery, progress } } = world;
  for (let number = 0; number < setup.processes; number++) {
    workers.push(new Process(`w${number}`, world, workerOf(runners.consume ?? consume)));
  }
  const follower = setup.follower ? new Follower(world, runners.follow ?? follow) : undefined;
  const processes = follower ? [...workers, follower.process] : workers;
  const operator = new Operator(world);
  for (const message of messages) clock.after(message.atMs, () => world.publish(message));
  for (const fault of faults) {
    clock.after(fault.atMs, () => {
      ledger.log(`-- ${fault.kind}`);
      const line = ledger.history.length - 1;
      const process = processes[fault.process % processes.length];
      ledger.history[line] += `: ${STRIKES[fault.kind](fault, { world, process, operator })}`;
    });
  }

  const calmAt = Math.max(
    0,
    ...messages.map(({ atMs }) => atMs),
    ...faults.map(({ atMs, forMs }) => atMs + forMs),
  );
  let isOver = false;
  let eventsBefore = 0;
  function look(): void {
    clock.after(LOOK_MS, look);
    eventsBefore = clock.events;
    if (workers.some(({ runner }) => runner?.stats.outage)) {
      world.disruptions.note("outage", LOOK_MS);
    }
    delivery.checkOwners();
    progress.checkIdleness();
    if (clock.now < calmAt + AFTERMATH_MS || world.heldBack) return;
    isOver = progress.hasEnded(!!follower?.missing.length);
    if (!isOver) return;
    delivery.ended(world.unsettled());
    follower?.ended();
  }
  look();

  await clock.runUntil(() => {
    for (const error of clock.uncaught) ledger.fail("uncaught error", `${error}`);
    if (clock.events - eventsBefore > MOST_EVENTS) {
      ledger.fail("beyond a bound", "a loop goes round without waiting");
    }
    return isOver || !!ledger.failure;
  });
  return { failure: ledger.failure, history: ledger.history, simulatedMs: clock.now };
}
