/** The promises about retries: how many attempts a message gets, and how long each wait is. */

import { type Disruption, LOSSES } from "../disruptions.ts";
import type { Account, Ending, Run } from "../ledger.ts";
import { backoffAfter, hasBucket, retriesLocally } from "../scenario.ts";
import type { World } from "../world.ts";

/** A suspected poison message is given up after so many isolated runs. */
const ISOLATED_RUNS = 3;

export class RetryChecks {
  /** The endings that spend an attempt for certain. */
  readonly #spending: Ending[];
  /** After these, a message's count of attempts may be lower than its failures. */
  readonly #losingCount: Disruption[] = [...LOSSES, "dead letters"];
  /** After these, a wait may be cut short. */
  readonly #losingWait: Disruption[] = [...LOSSES, "dead letters"];

  constructor(readonly world: World) {
    const { setup } = world;
    this.#spending = setup.outage ? ["failed"] : ["failed", "dependency down"];
    if (setup.outage) {
      // When an outage begins the attempts are given back, and a probe may be any message.
      this.#losingCount.push("outage");
      this.#losingWait.push("outage");
    }
    // Without a bucket, a local count is in one process's memory.
    if (retriesLocally(setup)) this.#losingCount.push("handover"); // NOT_YET: && !hasBucket(setup)
    if (setup.ordered) this.#losingWait.push("handover"); // NOT_YET
  }

  /** Called before the run is added to its account. */
  started({ account, startedAt }: Run): void {
    const { ledger, setup, disruptions } = this.world;
    const { message: { id }, runs } = account;
    const last = runs.at(-1);
    if (!last || disruptions.since(last.startedAt, ...this.#losingWait)) return;
    if (this.world.mayBeHeldTwice(account)) return;
    if (last.ending === "rejected") {
      return ledger.fail("too many attempts", `${id} was rejected, and runs again`);
    }
    const knowsCount = !disruptions.since(runs[0].startedAt, ...this.#losingCount);
    const spent = knowsCount ? account.count(...this.#spending) : 1;
    // Without `isDown`, a message is kept until it "fails after others have succeeded".
    const mayBeKept = setup.outage && !setup.outage.isDown;
    if (knowsCount && spent >= setup.attempts && !mayBeKept) {
      return ledger.fail("too many attempts", `${id} has failed ${spent} times, and runs again`);
    }
    const hasSpent = this.#spending.includes(last.ending!);
    const waitMs = hasSpent ? backoffAfter(setup, spent) : last.postponedMs;
    const waitedMs = startedAt - last.endedAt;
    if (waitedMs < waitMs) {
      ledger.fail("run too soon", `${id} runs again after ${waitedMs} ms, and not ${waitMs} ms`);
    }
  }

  /** A message's success shows that the dependency works, to those that have failed before it. */
  wrote({ account }: Run): void {
    for (const other of this.world.ledger.accounts.values()) {
      other.hasWitness ||= other !== account && other.count("failed", "dependency down") > 0;
    }
  }

  deadLetterStored(account: Account): void {
    const { ledger, setup } = this.world;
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
    const { setup } = this.world;
    const { outage, attempts, maxDeliver = Infinity } = setup;
    if (account.count("rejected") > 0) return true;
    const ownOrDependency = account.count("failed", "dependency down");
    // "A delivery that is lost in a crash or on its way costs an attempt."
    if (!retriesLocally(setup)) {
      return account.deliveries >= attempts && ownOrDependency + account.count("NATS failed") > 0;
    }
    if (account.deliveries >= maxDeliver - 1) return true;
    // "A failure that `isDown` claims never spends an attempt, and nor does NATS being out of reach."
    if (outage?.isDown) return account.count("failed") >= attempts;
    // "One becomes a dead letter only if it fails after others have succeeded."
    return ownOrDependency >= attempts && (!outage || account.hasWitness);
  }

  /** "A message that keeps crashing its worker becomes a dead letter, and its neighbours do not." */
  #mayBePoison(account: Account): boolean {
    const { setup, disruptions } = this.world;
    const { nature, atMs } = account.message;
    const isPoison = nature === "crashes its process";
    // With a bucket, workers "give up only a message that crashes three of them by itself".
    if (hasBucket(setup)) {
      return account.count("killed") >= ISOLATED_RUNS &&
        (isPoison || disruptions.since(atMs, "kill"));
    }
    // "Without a bucket the two look alike", and "without `isDown`, it is given up by its count".
    const lostDeliveries = disruptions.since(
      atMs,
      "kill",
      "contact",
      "handover",
      "dead letters",
      "pause",
    );
    return !setup.outage?.isDown && account.deliveries > setup.attempts + ISOLATED_RUNS &&
      (isPoison || lostDeliveries);
  }
}
