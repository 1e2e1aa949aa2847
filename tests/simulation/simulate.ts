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
import { Environment } from "./environment.ts";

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
  const environment = new Environment(setup, clock);
  const { ledger, workers, checks: { delivery, progress } } = environment;
  for (let number = 0; number < setup.processes; number++) {
    workers.push(new Process(`w${number}`, environment, workerOf(runners.consume ?? consume)));
  }
  const follower = setup.follower ? new Follower(environment, runners.follow ?? follow) : undefined;
  const processes = follower ? [...workers, follower.process] : workers;
  const operator = new Operator(environment);
  for (const message of messages) clock.after(message.atMs, () => environment.publish(message));
  for (const fault of faults) {
    clock.after(fault.atMs, () => {
      ledger.log(`-- ${fault.kind}`);
      const line = ledger.history.length - 1;
      const process = processes[fault.process % processes.length];
      ledger.history[line] += `: ${STRIKES[fault.kind](fault, { environment, process, operator })}`;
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
      environment.disruptions.note("outage", LOOK_MS);
    }
    delivery.checkOwners();
    progress.checkIdleness();
    if (clock.now < calmAt + AFTERMATH_MS || environment.heldBack) return;
    isOver = progress.hasEnded(!!follower?.missing.length);
    if (!isOver) return;
    delivery.ended(environment.unsettled());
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
