/** The promise that in an outage a worker "runs one at a time, as a probe", and rests between. */

import { LOSSES } from "../disruptions.ts";
import type { Run } from "../ledger.ts";
import type { Process } from "../process.ts";
import { tenantOf } from "../scenario.ts";
import type { Environment } from "../environment.ts";

/** The workers' `outage.backoff`. */
export const PROBE_BACKOFF_MS = 400;

export class ProbeChecks {
  /** By process and scope, the outages that were reported, each with its latest probe. */
  readonly #outages = new Map<Process, Map<unknown, Run | undefined>>();

  constructor(readonly environment: Environment) {}

  reported(
    process: Process,
    { code, scope, message }: Error & { code?: unknown; scope?: unknown },
  ): void {
    if (!this.#outages.has(process)) this.#outages.set(process, new Map());
    // If the scope is the key, "its first message is retried with the usual `backoff`".
    const hasProbes = !message.includes("wait behind");
    if (code === "OUTAGE_BEGAN" && hasProbes) this.#outages.get(process)!.set(scope, undefined);
    if (code === "OUTAGE_ENDED") this.#outages.get(process)!.delete(scope);
  }

  /** `down` is how many dependencies were down by the runner's stats. */
  started(run: Run, down: number): void {
    const { ledger, setup, disruptions } = this.environment;
    const { message, deliveries } = run.account;
    const outages = this.#outages.get(run.process);
    // A worker "forgets a scope when it holds none of its messages", with no report.
    if (outages?.size !== down) return outages?.clear();
    const scope = setup.outage?.scope ? tenantOf(message.key) : undefined;
    // One "delivered more than `attempts` times" gets an isolated run, whatever else waits.
    if (!outages.has(scope) || deliveries > setup.attempts) return;
    const last = outages.get(scope);
    outages.set(scope, run);
    // It "may skip that wait if the stream removes the probe's message, or if the worker loses that
    // message, as in a handover or on a lost connection".
    if (!last || last.account.isRemoved) return;
    if (disruptions.since(last.startedAt, "handover", ...LOSSES)) return;
    const hasRested = run.startedAt - last.endedAt >= PROBE_BACKOFF_MS;
    if (last.isActive || (last.ending === "dependency down" && !hasRested)) {
      const detail = `${message.id} runs right after the probe ${last.account.message.id}`;
      ledger.fail("probe too soon", detail);
    }
  }
}
