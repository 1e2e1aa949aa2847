/** Runs one scenario to its end, or to the first promise that is broken. */

import { consume } from "@msgpipe/msgpipe/jetstream";
import { Clock } from "./clock.ts";
import { STRIKES } from "./faults.ts";
import type { Failure } from "./ledger.ts";
import { ACTIVE_MS, type Scenario } from "./scenario.ts";
import { WorkerProcess } from "./worker_process.ts";
import { World } from "./world.ts";

/** Once the faults are over, it is a stall if no message is settled for this long. */
const STALL_MS = 3 * 60_000;
/** The least time that a run goes on for after the last message and fault, to see what comes late. */
const AFTERMATH_MS = 30_000;
/** More events than this in one simulated second are a loop that does not wait. */
const MOST_EVENTS_A_SECOND = 20_000;

export interface Result {
  failure: Failure | undefined;
  history: string[];
  simulatedMs: number;
}

/** `start` takes the place of `consume`, to show that a check can fail. */
export async function simulate(scenario: Scenario, start = consume): Promise<Result> {
  using clock = new Clock(scenario.seed);
  const { setup, messages, faults } = scenario;
  const world = new World(scenario, clock);
  const { ledger, checks } = world;
  const processes = Array.from(
    { length: setup.processes },
    (_, number) => new WorkerProcess(`w${number}`, world, start),
  );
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
    const stuck = unsettled.filter((one) => !checks.mayStay(one, unsettled));
    if (stuck.length < fewest.stuck) fewest = { stuck: stuck.length, since: clock.now };
    if (stuck.length > 0 && clock.now < fewest.since + STALL_MS) return;
    if (stuck.length > 0 && !processes.some((one) => saysWhy(one, stuck))) {
      ledger.fail(
        "silent stall",
        `${stuck.map(({ message }) => message.id).join(" ")} never ended`,
      );
    }
    checks.ended(unsettled);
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

/** An outage is a true reason only if nothing is left but messages that fail. */
function saysWhy({ runner }: WorkerProcess, stuck: ReturnType<World["unsettled"]>): boolean {
  const fails = ({ message }: typeof stuck[number]) => message.nature === "always fails";
  const heldUp = stuck.every((one) => fails(one) || one.earlier.some((x) => stuck.includes(x)));
  return runner?.stats.state === "reconnecting" || (!!runner?.stats.outage && heldUp);
}
