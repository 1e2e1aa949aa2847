import { nuid } from "@nats-io/nats-core";
import { Condition } from "../../internal/async/condition.ts";
import type { Bucket } from "../../internal/connection.ts";
import { toBytes } from "../../internal/text/bytes.ts";
import { messageOf } from "../../internal/text/show.ts";
import { readEntry } from "../bucket_entry.ts";
import type { Settings } from "../consume/options.ts";
import {
  disagreement,
  emptyRoster,
  ownedBy,
  removeMember,
  type Roster,
  shareOf,
  takeShare,
} from "./roster.ts";

/** What a lease tells the worker. */
export interface Tenant {
  /** The partitions that the process owns, and how many it should. */
  assigned(owned: readonly number[], share: number): void;
  /** The lease has run out. All work must stop at once, since others may take the partitions. */
  evicted(): void;
  /** The bucket has been out of reach for a whole lease, or is in reach again. */
  troubled(cause: unknown): void;
  fail(cause: Error): void;
}

/** How often the roster is read. It bounds how long a freed partition stands idle. */
const POLL_MS = 200;
/** An owner stops this far into its lease, which leaves time for its work to be aborted. */
const USABLE_SHARE = 0.8;

/**
 * One process's membership in a roster. No clocks are compared: a member is removed when another
 * has seen its `beat` stand still for its `leaseMs`, and it stops by its own timer before that.
 */
export class Lease {
  readonly #store: Bucket;
  readonly #key: string;
  readonly #partitions: number;
  readonly #leaseMs: number;
  readonly #tenant: Tenant;
  #id = nuid.next();
  /** The id under which it was last evicted. That member is known to have stopped. */
  #formerId = "";
  /** When the last confirmed renewal was sent, by both clocks: one stands still in a suspend. */
  #renewedAt: { monotonic: number; wall: number } | undefined;
  #revision = 0;
  /** For each other member, its last beat and since when that has been seen. */
  #seen = new Map<string, { beat: number; since: number }>();
  /** Partitions whose work has ended, to be freed with the next write. */
  readonly #freed = new Set<number>();
  #state: "member" | "leaving" | "closing" | "left" = "member";
  #answeredAt = performance.now();
  #troubled = false;
  #expiry: ReturnType<typeof setTimeout> | undefined;
  /** Whether there is something to write that came up after the latest sync began. */
  #hasNews = false;
  readonly #news = new Condition();
  /** Resolves when it has left the roster, or has given up on that. */
  readonly ended: Promise<void>;

  constructor(key: string, options: NonNullable<Settings["ordered"]>, tenant: Tenant) {
    this.#store = options.store;
    this.#key = key;
    this.#partitions = options.partitions ?? 0;
    this.#leaseMs = options.leaseMs;
    this.#tenant = tenant;
    this.ended = this.#keep();
  }

  /** Whether no other process can have taken its partitions. It evicts itself if one could. */
  holds(): boolean {
    if (!this.#renewedAt) return false;
    const { monotonic, wall } = this.#renewedAt;
    const age = Math.max(performance.now() - monotonic, Date.now() - wall);
    if (age < this.#leaseMs * USABLE_SHARE) return true;
    this.#evict();
    return false;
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
      this.#hasNews = false;
      let waitMs = Math.min(POLL_MS, this.#leaseMs / 8);
      try {
        await this.#sync();
        this.#noteAnswer();
      } catch (error) {
        // Another member wrote first. A short random wait keeps the two from meeting again.
        if (/wrong last sequence/i.test(messageOf(error))) waitMs = Math.random() * 20;
        else this.#noteSilence(error);
      }
      if (!this.#hasNews && !this.#hasLeft()) await this.#news.wait(waitMs);
    }
    clearTimeout(this.#expiry);
  }

  #syncSoon(): void {
    this.#hasNews = true;
    this.#news.notify();
  }

  #hasLeft(): boolean {
    return this.#state === "left";
  }

  /** Reads the roster, writes it back if anything is to change, and tells the tenant. */
  async #sync(): Promise<void> {
    const askedAt = performance.now();
    const { value, revision } = await readEntry<Roster>(this.#store, this.#key);
    const held = this.holds();
    // A replica may answer with an older entry than our own last write.
    if (held && (revision ?? 0) < this.#revision) return;
    let roster = value ?? emptyRoster(this.#partitions);
    const before = JSON.stringify(roster);
    if (held && !roster.members.some(({ id }) => id === this.#id)) this.#evict();
    this.#removeLapsed(roster, askedAt);
    if (roster.partitions !== this.#partitions) {
      if (roster.members.length > 0) return this.#refuse(roster);
      roster = emptyRoster(this.#partitions);
    }

    const id = this.#id;
    const freed = [...this.#freed];
    for (const at of freed) if (roster.owners[at] === id) roster.owners[at] = null;
    let self = roster.members.find((member) => member.id === id);
    if (!self) roster.members.push(self = { id, beat: 0, leaseMs: this.#leaseMs });
    if (this.#state !== "member") self.leaving = true;
    takeShare(roster, id);
    const leaves = this.#state === "closing" || (self.leaving && ownedBy(roster, id).length === 0);
    if (leaves) removeMember(roster, id);

    const isDue = askedAt - (this.#renewedAt?.monotonic ?? -Infinity) >= this.#leaseMs / 4;
    if (isDue || JSON.stringify(roster) !== before) {
      self.beat++;
      const sentAt = { monotonic: performance.now(), wall: Date.now() };
      const data = toBytes(JSON.stringify(roster));
      this.#revision = await (revision === undefined
        ? this.#store.create(this.#key, data)
        : this.#store.update(this.#key, data, revision));
      if (id !== this.#id) {
        return;
      }
      this.#renewed(sentAt);
    }
    for (const at of freed) this.#freed.delete(at);
    if (leaves) this.#state = "left";
    else if (this.#state !== "closing" && this.holds()) {
      const owned = ownedBy(roster, id).filter((at) => !this.#freed.has(at));
      this.#tenant.assigned(owned, shareOf(roster, id));
    }
  }

  /** Removes each member whose beat had stood still for its whole lease when the read began. */
  #removeLapsed(roster: Roster, askedAt: number): void {
    const seen = new Map<string, { beat: number; since: number }>();
    for (const { id, beat, leaseMs } of roster.members) {
      const earlier = this.#seen.get(id);
      const since = earlier?.beat === beat ? earlier.since : performance.now();
      seen.set(id, { beat, since });
      const hasLapsed = id !== this.#id && askedAt - since >= leaseMs;
      if (hasLapsed || id === this.#formerId) removeMember(roster, id);
    }
    this.#seen = seen;
  }

  #renewed(sentAt: { monotonic: number; wall: number }): void {
    this.#renewedAt = sentAt;
    clearTimeout(this.#expiry);
    if (this.#state === "closing") return;
    const leftMs = sentAt.monotonic + this.#leaseMs * USABLE_SHARE - performance.now();
    this.#expiry = setTimeout(() => this.#evict(), Math.max(0, leftMs));
  }

  /** Stops all work, and goes on as a new member. */
  #evict(): void {
    clearTimeout(this.#expiry);
    [this.#formerId, this.#id] = [this.#id, nuid.next()];
    this.#renewedAt = undefined;
    this.#freed.clear();
    this.#tenant.evicted();
  }

  #refuse(roster: Roster): void {
    this.#state = "left";
    this.#tenant.fail(disagreement(roster, this.#partitions, this.#key));
  }

  #noteAnswer(): void {
    this.#answeredAt = performance.now();
    if (this.#troubled) this.#tenant.troubled(undefined);
    this.#troubled = false;
  }

  #noteSilence(error: unknown): void {
    // With no partition and no bucket, there is nothing left to hand over.
    if (this.#state === "closing" || (this.#state === "leaving" && !this.holds())) {
      this.#state = "left";
    } else if (!this.#troubled && performance.now() - this.#answeredAt >= this.#leaseMs) {
      this.#troubled = true;
      this.#tenant.troubled(error);
    }
  }
}
