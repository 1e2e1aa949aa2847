/** The promises about retries: how many attempts a message gets, and how long each wait is. */

import type { Disruption } from "../disruptions.ts";
import type { Account, Ending, Run } from "../ledger.ts";
import { backoffAfter, hasBucket, retriesLocally } from "../scenario.ts";
import type { Environment } from "../environment.ts";

/** A suspected poison message is given up after so many isolated runs. */
const ISOLATED_RUNS = 3;

/** A crash loses at most about 5 s of short retries, and the write that was on its way. */
const STORED_AFTER_MS = 6500;

/** Whether its process had the time to write the run's outcome to a bucket. */
function isStored({ process, life, endedAt }: Run): boolean {
  return (process.crashedAt.get(life) ?? Infinity) - endedAt > STORED_AFTER_MS;
}

export class RetryChecks {
  /** The endings that spend an attempt for certain. */
  readonly #spending: Ending[];
  /** After these, a wait may be cut short, even with a bucket. */
  readonly #losingWait: Disruption[] = ["contact", "recreated stream", "dead letters"];
  /** After these, a message's count of attempts may be lower than its failures. */
  readonly #losingCount: Disruption[] = [...this.#losingWait];

  constructor(readonly environment: Environment) {
    const { setup } = environment;
    this.#spending = setup.outage ? ["failed"] : ["failed", "dependency down"];
    if (setup.outage) {
      // When an outage begins the attempts are given back, and a probe may be any message.
      this.#losingCount.push("outage");
      this.#losingWait.push("outage");
    }
    // Without a bucket, a local count is in one process's memory.
    if (retriesLocally(setup) && !hasBucket(setup)) this.#losingCount.push("handover");
    if (!hasBucket(setup)) this.#losingCount.push("kill", "poison");
  }

  /** Called before the run is added to its account. */
  started(run: Run): void {
    this.#checkIsolation(run);
    const { account, startedAt } = run;
    const { ledger, setup, disruptions } = this.environment;
    const { message: { id }, runs } = account;
    const last = runs.at(-1);
    if (!last || this.environment.mayBeHeldTwice(account)) return;
    if (disruptions.since(last.startedAt, ...this.#losingWait)) return;
    const hasCrashed = disruptions.since(last.startedAt, "kill", "poison");
    if (hasCrashed && !(hasBucket(setup) && isStored(last))) return;
    if (last.ending === "rejected") {
      return ledger.fail("too many attempts", `${id} was rejected, and runs again`);
    }
    const spent = this.#spent(account);
    // Without `isDown`, a message is "kept until others succeed".
    const mayBeKept = setup.outage && !setup.outage.isDown;
    if (spent >= setup.attempts && !mayBeKept) {
      return ledger.fail("too many attempts", `${id} has failed ${spent} times, and runs again`);
    }
    const hasSpent = this.#spending.includes(last.ending!);
    const waitMs = hasSpent ? backoffAfter(setup, spent) : last.postponedMs;
    const waitedMs = startedAt - last.endedAt;
    const isRestored = run.process !== last.process || run.life !== last.life;
    if (waitedMs < waitMs && !(isRestored && this.environment.mayShiftDueTimes)) {
      ledger.fail("run too soon", `${id} runs again after ${waitedMs} ms, and not ${waitMs} ms`);
    }
  }

  /** One that keeps crashing its worker runs "with no other message running beside it". */
  #checkIsolation({ account, process }: Run): void {
    const { ledger, setup, disruptions } = this.environment;
    const { id, atMs } = account.message;
    const other = process.runs.values().find(({ isActive }) => isActive);
    if (!other || account.count("killed") < setup.attempts) return;
    if (disruptions.since(atMs, "kill", "contact", "recreated stream")) return;
    ledger.fail("not isolated", `${id} runs beside ${other.account.message.id}`);
  }

  /** The attempts that the message has spent, and that no worker can have forgotten. */
  #spent(account: Account): number {
    const { disruptions } = this.environment;
    const { runs } = account;
    if (disruptions.since(runs[0].startedAt, ...this.#losingCount)) return 0;
    return runs.filter((run) => this.#spending.includes(run.ending!) && isStored(run)).length;
  }

  /** A message's success shows that the dependency works, to those that have failed before it. */
  wrote({ account }: Run): void {
    for (const other of this.environment.ledger.accounts.values()) {
      other.hasWitness ||= other !== account && other.count("failed", "dependency down") > 0;
    }
  }

  deadLetterStored(account: Account): void {
    const { ledger, setup } = this.environment;
    const { id, nature } = account.message;
    const isAtFault = /always fails|is rejected|crashes/.test(nature);
    if (setup.outage && account.isAcked && !isAtFault) {
      ledger.fail("dead letter of a finished message", `${id} had been acked`);
    } else if (!this.#hasFailedEnough(account) && !this.#mayBePoison(account)) {
      const runs = account.runs.map(({ ending = "running" }) => ending).join(", ");
      const detail = `${id} ${nature}; deliveries: ${account.deliveries}; runs: ${runs}`;
      ledger.fail("dead letter too soon", detail);
    }
  }

  #hasFailedEnough(account: Account): boolean {
    const { setup } = this.environment;
    const { outage, attempts, maxDeliver = Infinity } = setup;
    if (account.count("rejected") > 0) return true;
    const ownOrDependency = account.count("failed", "dependency down");
    // In plain `consume`, "a crash, or a delivery that is lost on its way" counts.
    if (!retriesLocally(setup)) {
      return account.deliveries >= attempts && ownOrDependency + account.count("NATS failed") > 0;
    }
    if (account.deliveries >= maxDeliver - 1) return true;
    // "Such a failure never uses an attempt, and nor does one that happens because NATS is unreachable."
    if (outage?.isDown) return account.count("failed") >= attempts;
    // It "becomes a dead letter only if others have succeeded since it first failed".
    return ownOrDependency >= attempts && (!outage || account.hasWitness);
  }

  /** One that keeps crashing its worker "becomes a dead letter, and the messages beside it do not". */
  #mayBePoison(account: Account): boolean {
    const { setup, disruptions } = this.environment;
    const { nature, atMs } = account.message;
    const isPoison = nature === "crashes its process";
    // With a bucket, it is given up "after three that never ended".
    if (hasBucket(setup)) {
      return account.count("killed") >= ISOLATED_RUNS &&
        (isPoison || disruptions.since(atMs, "kill"));
    }
    // Without one, the count is "only a sign: restarts raise it too, and so do the crashes of other
    // messages". The worker keeps the others apart from one poison message, and not from several.
    const poisons = [...this.environment.ledger.accounts.values()]
      .filter(({ message }) => message.nature === "crashes its process");
    const lostDeliveries = disruptions.since(
      atMs,
      "kill",
      "contact",
      "handover",
      "dead letters",
      "pause",
    );
    return !setup.outage?.isDown && account.deliveries > setup.attempts + ISOLATED_RUNS &&
      (isPoison || lostDeliveries || poisons.length > 1);
  }
}
