import { nuid } from "@nats-io/nats-core";
import { Condition } from "../../internal/async/condition.ts";
import { isConflict, readEntry, writeEntry } from "../bucket_entry.ts";
import type { Settings } from "../consume/options.ts";
import {
  disagreement,
  emptyMembership,
  expireMember,
  freePartition,
  type Membership,
  ownedBy,
  removeMember,
  shareOf,
  takeShare,
} from "./membership.ts";

/** What a lease tells the worker. */
export interface LeaseListener {
  /** The partitions that the process owns, and how many it should. */
  assigned(owned: readonly number[], share: number, membership: Membership): void;
  /** The lease has run out. All work must stop at once, since others may take the partitions. */
  evicted(): void;
  /** The bucket has been unreachable for a whole lease, or is reachable again. */
  bucketUnreachable(cause: unknown): void;
  fail(cause: Error): void;
}

/** How often the membership is read. It bounds how long a freed partition stands idle. */
const POLL_MS = 200;
/** An owner stops this far into its lease, which leaves time for its work to be aborted. */
const USABLE_SHARE = 0.8;
/**
 * The membership takes one write in a round trip, and each member renews four times in a lease. So
 * a lease is at least this many round trips for each member, which leaves room for conflicts.
 */
const ROUND_TRIPS_A_MEMBER = 12;

/** The last renewal that was confirmed. */
interface Term {
  /** When it was sent, by `performance.now()` and by the wall clock. */
  sentAt: number;
  wallSentAt: number;
  leaseMs: number;
}

/**
 * One process's place in a consumer's membership. No clocks are compared: a member is removed when
 * another has seen its `beat` stand still for its `leaseMs`, and it stops by its own timer before
 * that.
 */
export class Lease {
  readonly #options: NonNullable<Settings["ordered"]>;
  readonly #key: string;
  readonly #partitions: number;
  readonly #listener: LeaseListener;
  #id = nuid.next();
  /**
   * The id under which it was last evicted, and when that member's aborted work has had its time.
   */
  #former = { id: "", endedAt: 0 };
  #term: Term | undefined;
  /** How long the latest reads of the membership took. */
  readonly #roundTrips: number[] = [];
  #conflicts = 0;
  #giveUpCall: ((reason: Error) => void) | undefined;
  #revision = 0;
  /** For each other member, its last beat and since when that has been seen. */
  #seen = new Map<string, { beat: number; since: number }>();
  /** Partitions whose work has ended, to be freed with the next write. */
  readonly #freed = new Set<number>();
  #state: "member" | "leaving" | "closing" | "left" = "member";
  #succeededAt = performance.now();
  #isUnreachable = false;
  #expiry: ReturnType<typeof setTimeout> | undefined;
  /** Whether there is something to write that came up after the latest sync began. */
  #hasChanges = false;
  readonly #changed = new Condition();
  /** Resolves when it has left the membership, or has given up on that. */
  readonly ended: Promise<void>;

  constructor(key: string, options: NonNullable<Settings["ordered"]>, listener: LeaseListener) {
    this.#options = options;
    this.#key = key;
    this.#partitions = options.partitions ?? 0;
    this.#listener = listener;
    this.ended = this.#keep();
  }

  /** Whether no other process can have taken its partitions. It evicts itself if one could. */
  holds(): boolean {
    if (!this.#term) return false;
    if (performance.now() < endOf(this.#term)) return true;
    this.#evict();
    return false;
  }

  /**
   * Whether the wall clock has leapt since the last renewal. That may be a time sync, or a suspend,
   * in which the other clock stands still. The next renewal tells, and no work may start until
   * then.
   */
  get isInDoubt(): boolean {
    const term = this.#term;
    return !!term && Date.now() - term.wallSentAt >= term.leaseMs * USABLE_SHARE;
  }

  /** The call that was on its way is lost. To wait out its timeout could cost the lease. */
  reconnected(): void {
    this.#giveUpCall?.(new Error("the connection was lost"));
    this.#syncSoon();
  }

  /** Gives up a partition whose work has ended. */
  free(partition: number): void {
    this.#freed.add(partition);
    this.#syncSoon();
  }

  /** member → leaving: its share is 0, and it leaves once it has freed all that it owns. */
  leave(): void {
    if (this.#state === "member") this.#state = "leaving";
    this.#syncSoon();
  }

  /** any → closing: all work has stopped, so it tries once to leave at once. */
  close(): void {
    if (this.#state !== "left") this.#state = "closing";
    clearTimeout(this.#expiry);
    this.#syncSoon();
  }

  async #keep(): Promise<void> {
    while (this.#state !== "left") {
      this.#hasChanges = false;
      let waitMs = Math.min(POLL_MS, this.#options.leaseMs / 8);
      try {
        await this.#sync();
        this.#noteSuccess();
        this.#conflicts = 0;
      } catch (error) {
        if (isConflict(error)) waitMs = this.#waitAfterConflict();
        else this.#noteFailure(error);
      }
      if (!this.#hasChanges && !this.#hasLeft()) await this.#changed.wait(waitMs);
    }
    clearTimeout(this.#expiry);
  }

  /** A random wait keeps members from meeting again. It grows until all would fit in it. */
  #waitAfterConflict(): number {
    const turns = Math.min(2 ** ++this.#conflicts, this.#seen.size + 1);
    // A member whose lease runs out goes before those that can wait.
    const leftMs = this.#term ? Math.max(0, endOf(this.#term) - performance.now()) : Infinity;
    return Math.random() * Math.min(turns * Math.max(10, this.#roundTripMs), leftMs / 16);
  }

  get #roundTripMs(): number {
    return Math.min(...this.#roundTrips);
  }

  #unlessLost<T>(call: Promise<T>): Promise<T> {
    return new Promise((resolve, reject) => call.then(resolve, this.#giveUpCall = reject));
  }

  #syncSoon(): void {
    this.#hasChanges = true;
    this.#changed.notify();
  }

  #hasLeft(): boolean {
    return this.#state === "left";
  }

  /** Reads the membership, writes it back if anything is to change, and tells the listener. */
  async #sync(): Promise<void> {
    const askedAt = performance.now();
    const { value, revision } = await this.#unlessLost(
      readEntry<Membership>(this.#options.store, this.#key),
    );
    if (this.#roundTrips.push(performance.now() - askedAt) > 8) this.#roundTrips.shift();
    const held = this.holds();
    // A replica may answer with an older entry than our own last write.
    if (held && (revision ?? 0) < this.#revision) return;
    let membership = value ?? emptyMembership(this.#partitions);
    const before = JSON.stringify(membership);
    if (held && !membership.members.some(({ id }) => id === this.#id)) this.#evict();
    this.#removeExpired(membership, askedAt);
    if (membership.partitions !== this.#partitions) {
      if (membership.members.length > 0) return this.#refuse(membership);
      membership = emptyMembership(this.#partitions);
    }

    const id = this.#id;
    const freed = [...this.#freed];
    for (const at of freed) freePartition(membership, id, at);
    let self = membership.members.find((member) => member.id === id);
    if (!self) {
      const { leaseMs, park } = this.#options;
      membership.members.push(self = { id, beat: 0, leaseMs, park });
    }
    if (this.#state !== "member") self.leaving = true;
    takeShare(membership, id);
    const leaves = this.#state === "closing" ||
      (self.leaving && ownedBy(membership, id).length === 0);
    if (leaves) removeMember(membership, id);

    const term = this.#term;
    const isDue = !term || askedAt - term.sentAt >= term.leaseMs / 4 || this.isInDoubt;
    if (isDue || JSON.stringify(membership) !== before) {
      self.beat++;
      const others = membership.members.length - 1;
      const leaseMs = self.leaseMs = Math.max(
        this.#options.leaseMs,
        Math.ceil(others * ROUND_TRIPS_A_MEMBER * this.#roundTripMs),
      );
      // Others go by a shorter lease as soon as it is stored, confirmed or not.
      if (term && leaseMs < term.leaseMs) {
        this.#begin({ ...term, leaseMs: shortened(term, leaseMs) });
      }
      const next = { sentAt: performance.now(), wallSentAt: Date.now(), leaseMs };
      this.#revision = await this.#unlessLost(
        writeEntry(this.#options.store, this.#key, membership, revision),
      );
      if (id !== this.#id) return;
      this.#begin(next);
    }
    for (const at of freed) this.#freed.delete(at);
    if (leaves) this.#state = "left";
    else if (this.#state !== "closing" && this.holds()) {
      const owned = ownedBy(membership, id).filter((at) => !this.#freed.has(at));
      this.#listener.assigned(owned, shareOf(membership, id), membership);
    }
  }

  /** Removes each member whose beat had stood still for its whole lease when the read began. */
  #removeExpired(membership: Membership, askedAt: number): void {
    const seen = new Map<string, { beat: number; since: number }>();
    for (const member of membership.members) {
      const { id, beat, leaseMs } = member;
      const earlier = this.#seen.get(id);
      const since = earlier?.beat === beat ? earlier.since : performance.now();
      seen.set(id, { beat, since });
      const hasExpired = id !== this.#id && askedAt - since >= leaseMs;
      const hasEnded = id === this.#former.id && askedAt >= this.#former.endedAt;
      if (hasExpired || hasEnded) expireMember(membership, member);
    }
    this.#seen = seen;
  }

  #begin(term: Term): void {
    this.#term = term;
    clearTimeout(this.#expiry);
    if (this.#state === "closing") return;
    const leftMs = endOf(term) - performance.now();
    this.#expiry = setTimeout(() => this.#evict(), Math.max(0, leftMs));
  }

  /** Stops all work, and goes on as a new member. */
  #evict(): void {
    clearTimeout(this.#expiry);
    const endedAt = performance.now() + this.#options.leaseMs * (1 - USABLE_SHARE);
    this.#former = { id: this.#id, endedAt };
    this.#id = nuid.next();
    this.#term = undefined;
    this.#freed.clear();
    this.#listener.evicted();
  }

  #refuse(membership: Membership): void {
    this.#state = "left";
    this.#listener.fail(disagreement(membership, this.#partitions));
  }

  #noteSuccess(): void {
    this.#succeededAt = performance.now();
    if (this.#isUnreachable) this.#listener.bucketUnreachable(undefined);
    this.#isUnreachable = false;
  }

  #noteFailure(error: unknown): void {
    // With no partition and no bucket, there is nothing left to hand over.
    if (this.#state === "closing" || (this.#state === "leaving" && !this.holds())) {
      this.#state = "left";
    } else if (
      !this.#isUnreachable && performance.now() - this.#succeededAt >= this.#options.leaseMs
    ) {
      this.#isUnreachable = true;
      this.#listener.bucketUnreachable(error);
    }
  }
}

/** When the member must have stopped its work. */
function endOf({ sentAt, leaseMs }: Term): number {
  return sentAt + leaseMs * USABLE_SHARE;
}

/** The length of a term that must end no later than one of `leaseMs` that begins now. */
function shortened(term: Term, leaseMs: number): number {
  return Math.min(term.leaseMs, leaseMs + performance.now() - term.sentAt);
}
