/**
 * The membership, a stored format: one entry of the bucket that says which processes work on an
 * ordered consumer, and who owns each partition. It is only ever changed by compare-and-set.
 */

import { setupError } from "../setup_error.ts";

/** One process. Its lease runs for `leaseMs` from each change of `beat`. */
export interface Member {
  id: string;
  beat: number;
  leaseMs: number;
  /** It is stopping, and takes no share. */
  leaving?: boolean;
  /** Its `park` option. */
  park?: string | undefined;
}

export interface Membership {
  v: 1;
  /** The `partitions` option, or 0 without it. */
  partitions: number;
  /** In the order in which they joined. */
  members: Member[];
  /** By partition, the id of its owner. */
  owners: (string | null)[];
  /** By partition, how many of its owners in a row have crashed. It is kept only for `park`. */
  crashes?: Record<number, number>;
}

export function emptyMembership(partitions: number): Membership {
  return { v: 1, partitions, members: [], owners: Array(partitions || 1).fill(null) };
}

/** The partitions that a member owns. */
export function ownedBy({ owners }: Membership, id: string): number[] {
  return owners.flatMap((owner, partition) => owner === id ? partition : []);
}

/** How many partitions a member should own. The longest-serving take those that are left over. */
export function shareOf({ members, owners }: Membership, id: string): number {
  const staying = members.filter(({ leaving }) => !leaving);
  const rank = staying.findIndex((member) => member.id === id);
  if (rank < 0) return 0;
  return Math.floor(owners.length / staying.length) +
    (rank < owners.length % staying.length ? 1 : 0);
}

/** Takes a member out, and frees its partitions. */
export function removeMember(membership: Membership, id: string): void {
  membership.members = membership.members.filter((member) => member.id !== id);
  membership.owners = membership.owners.map((owner) => owner === id ? null : owner);
}

/** Takes out a member whose lease has run out. */
export function expireMember(membership: Membership, { id, park }: Member): void {
  for (const partition of park === undefined ? [] : ownedBy(membership, id)) {
    const crashes = membership.crashes ??= {};
    crashes[partition] = (crashes[partition] ?? 0) + 1;
  }
  removeMember(membership, id);
}

/** Frees a partition at a clean handover, if the member owns it. */
export function freePartition(membership: Membership, id: string, partition: number): void {
  if (membership.owners[partition] !== id) return;
  membership.owners[partition] = null;
  delete membership.crashes?.[partition];
}

/** Gives a member free partitions, up to its share. */
export function takeShare(membership: Membership, id: string): void {
  let wanted = shareOf(membership, id) - ownedBy(membership, id).length;
  membership.owners = membership.owners.map((owner) => owner === null && wanted-- > 0 ? id : owner);
}

/** The error of a process whose count of partitions is not that of those already at work. */
export function disagreement(membership: Membership, partitions: number): Error {
  const [theirs, ours] = [membership.partitions || "no", partitions || "none"];
  return setupError(
    "PARTITIONS_UNUSABLE",
    `consume: other processes work with ${theirs} partitions, and this one was given ${ours}; ` +
      "give all the same count. To change it, stop them all first; if they crashed, start one " +
      "with the old count, and stop it once it has taken over and finished every partition",
  );
}
