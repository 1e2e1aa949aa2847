/** Runs one scenario to its end, or to the first promise that is broken. */

import { consume, follow } from "@msgpipe/msgpipe/jetstream";
import { Clock } from "./clock.ts";
import { STRIKES } from "./faults.ts";
import { Follower } from "./follower.ts";
import type { Failure } from "./ledger.ts";
import { Process } from "./process.ts";
import { ACTIVE_MS, type Scenario } from "./scenario.ts";
import { workerOf } from "./worker.ts";
import { World } from "./world.ts";

/** Once the faults are over, it is a stall if no message is settled for this long. */
const STALL_MS = 3 * 60_000;
/** A message that crashes its workers takes longer: each of its deliveries waits for `ack_wait`. */
const CRASHES_MS = 10 * 60_000;
/** The least time that a run goes on for after the last message and fault, to see what comes late. */
const AFTERMATH_MS = 30_000;
/** More events than this in one simulated second are a loop that does not wait. */
const MOST_EVENTS_A_SECOND = 20_000;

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
  const world = new World(scenario, clock);
  const { ledger, checks } = world;
  const workers = Array.from(
    { length: setup.processes },
    (_, number) => new Process(`w${number}`, world, workerOf(runners.consume ?? consume)),
  );
  const follower = setup.follower ? new Follower(world, runners.follow ?? follow) : undefined;
  const processes = follower ? [...workers, follower.process] : workers;
  for (const message of messages) clock.after(message.atMs, () => world.publish(message));
  for (const fault of faults) {
    clock.after(fault.atMs, () => {
      ledger.log(`-- ${fault.kind}`);
      const line = ledger.history.length - 1;
      const struck = STRIKES[fault.kind](fault, world, processes[fault.process % processes.length]);
      ledger.history[line] += `: ${struck}`;
    });
  }

  const calmAt = Math.max(ACTIVE_MS, ...faults.map(({ atMs, forMs }) => atMs + forMs));
  let isOver = false;
  let eventsBefore = 0;
  let fewest = { stuck: Infinity, since: 0 };
  function look(): void {
    clock.after(1000, look);
    eventsBefore = clock.events;
    if (clock.now < calmAt + AFTERMATH_MS) return;
    const unsettled = world.unsettled();
    const isInDoubt = !setup.outage?.isDown &&
      workers.some(({ reported, runner }) =>
        reported.has("OUTAGE_IN_DOUBT") || runner?.stats.outage
      );
    const stuck = unsettled.filter((one) => !checks.mayStay(one, unsettled, isInDoubt));
    if (stuck.length < fewest.stuck) fewest = { stuck: stuck.length, since: clock.now };
    const crashes = stuck.some(({ message }) => message.nature === "crashes its process");
    const isBusy = stuck.length > 0 || !!follower?.missing.length;
    if (isBusy && clock.now < fewest.since + STALL_MS + (crashes ? CRASHES_MS : 0)) return;
    if (stuck.length > 0 && !workers.some(saysWhy)) {
      ledger.fail(
        "silent stall",
        `${stuck.map(({ message }) => message.id).join(" ")} never ended`,
      );
    }
    checks.ended(unsettled);
    follower?.ended();
    isOver = true;
  }
  look();

  await clock.runUntil(() => {
    for (const error of clock.uncaught) ledger.fail("uncaught error", `${error}`);
    if (clock.events - eventsBefore > MOST_EVENTS_A_SECOND) {
      ledger.fail("beyond a bound", "a loop goes round without waiting");
    }
    return isOver || !!ledger.failure;
  });
  return { failure: ledger.failure, history: ledger.history, simulatedMs: clock.now };
}

/** Once the faults are over, the only true reason for a stall is a limit that is reached. */
function saysWhy({ reported, world }: Process): boolean {
  const { maxAckPending, messagesInBytes, attempts, outage, ordered } = world.scenario.setup;
  // The server gives redeliveries first, so endless ones can take all of a worker's time.
  const retriesComeFirst = attempts === Infinity && !outage && !ordered;
  const isFull = !!messagesInBytes || retriesComeFirst ||
    world.consumers.some((one) => one.unacked.size >= maxAckPending);
  return isFull && reported.has("CONSUMER_FULL");
}
