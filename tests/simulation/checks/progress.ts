/** The promises that work goes on: soon while all is well, and in the end whatever has happened. */

import { LOSSES } from "../disruptions.ts";
import type { Account } from "../ledger.ts";
import { backoffAfter, hasBucket, retriesLocally } from "../scenario.ts";
import type { Environment } from "../environment.ts";

/** "After a clean stop, the next owner starts within a second", to which a slow link adds. */
const IDLE_MS = 2000;
/** Once the faults are over, it is a stall if no message is settled for this long. */
const STALL_MS = 3 * 60_000;
/** A message that crashes its workers takes longer: each of its deliveries waits for `ack_wait`. */
const CRASHES_MS = 10 * 60_000;

export class ProgressChecks {
  /** When a worker last had something to do, or a reason not to do it. */
  #busyAt = 0;
  #fewest = { stuck: Infinity, since: 0 };

  constructor(readonly environment: Environment) {}

  /** A run has ended, an ack has arrived, or a worker has started or begun to stop. */
  noteActivity(): void {
    this.#busyAt = this.environment.clock.now;
  }

  /** Fails if a message is due while the workers do nothing. It covers backoffs, stops and takeovers. */
  checkIdleness(): void {
    const { ledger, clock: { now }, workers, disruptions } = this.environment;
    const isBusy = workers.every(({ runner }) => !runner) ||
      workers.some(({ runs }) => runs.size > 0) ||
      disruptions.since(this.#busyAt, ...LOSSES, "pause", "dead letters", "parking", "removal");
    if (isBusy || this.#mayBeFull() || this.#mayAwaitLease()) this.#busyAt = now;
    if (now - this.#busyAt <= IDLE_MS) return;

    const isOverdue = (account: Account) => now - this.#dueAt(account) > IDLE_MS;
    const keys = Map.groupBy(
      this.environment.unsettled(),
      (one) => this.environment.orderKeyOf(one) ?? one,
    );
    for (const all of keys.values()) {
      // Without `ordered`, any message of a key may be the one that holds it.
      if (!(this.environment.setup.ordered ? isOverdue(all[0]) : all.every(isOverdue))) continue;
      ledger.fail("left waiting", `${all[0].message.id} is due, and the workers are idle`);
    }
  }

  /** No clocks are compared, so a crashed owner's lease runs from when another process first sees it. */
  #mayAwaitLease(): boolean {
    const { setup: { ordered }, workers, clock, disruptions, partitions } = this.environment;
    if (!ordered || !disruptions.since(0, ...LOSSES)) return false;
    const owned = workers.flatMap(({ runner }) => runner?.stats.partitions ?? []);
    return owned.length < (partitions || 1) &&
      workers.some(({ startedAt }) => clock.now - startedAt < ordered.leaseMs);
  }

  /** The latest time at which the message may be due. */
  #dueAt(account: Account): number {
    const { setup } = this.environment;
    const { runs, deliveries, message } = account;
    if (runs.length > 0 && this.environment.mayShiftDueTimes) return Infinity;
    const waitEnds = runs.map(({ ending, endedAt, postponedMs }, at) => {
      if (!/failed|down/.test(ending!)) return endedAt + postponedMs;
      return endedAt + backoffAfter(setup, retriesLocally(setup) ? at + 1 : deliveries);
    });
    return Math.max(message.atMs, ...waitEnds);
  }

  /** When waiting messages reach a limit, "the whole partition waits", unless it parks. */
  #mayBeFull(): boolean {
    const { consumers, setup: { messagesInBytes, maxAckPending, parks } } = this.environment;
    if (parks) return false;
    return consumers.some(({ unacked: { size } }) =>
      size >= maxAckPending || (!!messagesInBytes && size > 0)
    );
  }

  /** Called once the faults are over. Returns whether there is nothing more to wait for. */
  hasEnded(isFollowerBehind: boolean): boolean {
    const { ledger, setup, clock: { now } } = this.environment;
    const unsettled = this.environment.unsettled();
    const stuck = unsettled.filter((one) => !this.#mayStay(one, unsettled));
    if (stuck.length < this.#fewest.stuck) this.#fewest = { stuck: stuck.length, since: now };
    const crashes = stuck.some(({ message }) => message.nature === "crashes its process");
    const patienceMs = STALL_MS + (crashes ? CRASHES_MS : 0) + 5 * setup.backoffMs.at(-1)!;
    if ((stuck.length > 0 || isFollowerBehind) && now < this.#fewest.since + patienceMs) {
      return false;
    }
    if (stuck.length > 0 && !this.#isStallReported()) {
      const ids = stuck.map(({ message }) => message.id).join(" ");
      ledger.fail("silent stall", `${ids} never ended`);
    }
    return true;
  }

  /** Whether the message may stay unacked for good: it can never end, or is behind one that cannot. */
  #mayStay(account: Account, unsettled: Account[]): boolean {
    const { setup, workers } = this.environment;
    const { attempts, outage, steps } = setup;
    // "With `isDown` and no bucket, no message is given up for its count."
    const keepsCrashes = attempts === Infinity || (outage?.isDown && !hasBucket(setup));
    // Without `isDown`, a failing message is kept until others succeed, which the worker reports.
    const isInDoubt = !outage?.isDown &&
      workers.some(({ reported, runner }) =>
        reported.has("OUTAGE_IN_DOUBT") || runner?.stats.outage
      );
    const key = this.environment.orderKeyOf(account);
    return unsettled.some((other) => {
      const { nature } = other.message;
      if (nature === "crashes its process") return keepsCrashes;
      const isEndless = nature === "is always postponed" ||
        (nature === "always fails" && (attempts === Infinity || isInDoubt));
      // Without `outage` or `ordered`, a batch fails as a whole.
      const failsBatch = steps.includes("batch") && !retriesLocally(setup) &&
        nature === "always fails";
      return isEndless &&
        (other === account || failsBatch ||
          (key !== undefined && key === this.environment.orderKeyOf(other)));
    });
  }

  /** Once the faults are over, the only true reason for a stall is a limit that is reached. */
  #isStallReported(): boolean {
    const { setup, workers } = this.environment;
    // The server gives redeliveries first, so endless ones can take all of a worker's time.
    const retriesComeFirst = setup.attempts === Infinity && !retriesLocally(setup);
    return (retriesComeFirst || this.#mayBeFull()) &&
      workers.some(({ reported }) => reported.has("CONSUMER_FULL"));
  }
}
