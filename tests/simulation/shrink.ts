/** Makes a failing scenario small enough to read. */

import type { Scenario, Setup } from "./scenario.ts";
import { type Result, simulate } from "./simulate.ts";

/** The plainest value of each setting that has one. */
const PLAIN: Partial<Setup> = {
  processes: 1,
  follower: false,
  steps: ["work"],
  parks: false,
  ordered: undefined,
  outage: undefined,
  prefetch: undefined,
  messagesInBytes: undefined,
  maxAckPending: 1000,
  maxDeliver: undefined,
  limits: {},
  duplicateWindowMs: 3_600_000,
  timeoutMs: 0,
  cpuMs: 0,
  postponesLate: false,
  limitMs: undefined,
};

/** Leaves out faults, messages and settings, until none can go with the same check still failing. */
export async function shrink(
  failing: Scenario,
  run: (scenario: Scenario) => Promise<Result> = simulate,
): Promise<{ scenario: Scenario; result: Result }> {
  let best = { scenario: failing, result: await run(failing) };

  async function attempt(changes: Partial<Scenario>): Promise<boolean> {
    const scenario = { ...best.scenario, ...changes };
    const result = await run(scenario);
    const stillFails = result.failure?.check === best.result.failure?.check;
    if (stillFails) best = { scenario, result };
    return stillFails;
  }

  /** Leaves out halves, then quarters, and at last single ones. */
  async function thin(list: "faults" | "messages"): Promise<void> {
    for (let size = best.scenario[list].length; size >= 1; size >>= 1) {
      for (let at = 0; at < best.scenario[list].length;) {
        if (!await attempt({ [list]: best.scenario[list].toSpliced(at, size) })) at += size;
      }
    }
  }

  let before;
  while (before !== best) {
    before = best;
    await thin("faults");
    await thin("messages");
    for (const [at, message] of best.scenario.messages.entries()) {
      if (message.nature === "is healthy") continue;
      const healthy = { ...message, nature: "is healthy" as const };
      await attempt({ messages: best.scenario.messages.with(at, healthy) });
    }
    for (const [name, value] of Object.entries(PLAIN)) {
      const { setup } = best.scenario;
      if (JSON.stringify(setup[name as keyof Setup]) === JSON.stringify(value)) continue;
      // Neither `aggregate` nor `park` can start without `ordered`.
      if (name === "ordered" && (setup.parks || setup.steps.includes("aggregate"))) continue;
      await attempt({ setup: { ...setup, [name]: value } });
    }
  }
  return best;
}
