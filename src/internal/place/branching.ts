/**
 * How a step that chooses a branch keeps ids apart: `when`, `route` and `switch`.
 *
 * A branch counts its outputs in a place of its own, so it shifts no other id. An output has the
 * short id, which leaves branches out of its path, only where no other output could have it too.
 * For that, each subject has at most one owner among the branches. The owner's outputs keep short
 * ids. The other branches, and the steps after the choice, use long ids for that subject.
 */

import { type MutableMsg, scopeOf } from "../../core/mutable_msg.ts";
import { PLACE } from "../../core/state.ts";
import { attempt } from "../async/then.ts";
import type { Call, StepInfo } from "../define_step.ts";
import { footprintOf } from "./footprint.ts";
import { type DedupeUse, deeper, type Place, placeOf } from "./place.ts";

/** A step's means to run one of its branches. */
export interface Branching {
  /**
   * Runs the branch at `index`; with no `call`, it runs none. `usual` is a branch that this message
   * takes on every delivery unless a step interferes, and it has the first claim to each subject.
   */
  take(
    msg: MutableMsg,
    index: number,
    call: Call | undefined,
    usual?: () => number,
  ): ReturnType<Call>;
  /** To add to the step's info. */
  info: Pick<StepInfo, "pass">;
}

/** Prepares a step that chooses among `steps`. */
export function branching(steps: readonly unknown[]): Branching {
  const footprints = steps.map(footprintOf);
  const dedupes = footprints.flatMap(({ forkedDedupes }) => forkedDedupes);
  const firstOpaque = footprints.findIndex(({ opaque }) => opaque);
  const firstToStore = new Map<string, number>();
  footprints.forEach(({ subjects }, index) => {
    for (const subject of subjects) {
      if (!firstToStore.has(subject)) firstToStore.set(subject, index);
    }
  });

  /** The index of the branch that owns the subject, or -1. */
  function ownerOf(subject: string, usual: number): number {
    const { opaque, subjects } = footprints[usual] ?? {};
    if (opaque || subjects?.includes(subject)) return usual;
    return firstToStore.get(subject) ?? firstOpaque;
  }
  const hasNoOwner = (subject: string) => ownerOf(subject, -1) < 0;

  function pass(place: Place): readonly DedupeUse[] {
    place.choices++;
    place.limitShortIds(hasNoOwner);
    return place.passDedupes(pass, dedupes);
  }

  /** Counts the choice at `outer`, and makes the place of the branch that was chosen. */
  function choose(outer: Place, index: number, usual: number): Place {
    const inner = outer.copy();
    const before = pass(outer);
    inner.path += `w${outer.choices}a${index + 1}`;
    inner.limitShortIds((subject) => ownerOf(subject, usual) === index);
    const rivals = index === usual ? [] : footprints.slice(0, dedupes.length && index);
    const theirs = rivals.flatMap(({ forkedDedupes }) => forkedDedupes);
    inner.earlierDedupes = [...before, ...deeper(theirs, outer.depth)];
    return inner;
  }

  const take: Branching["take"] = (msg, index, call, usual) => {
    // Only a stored message has output ids.
    if (dedupes.length === 0 && !deliveryOf(msg)) return call ? call(msg) : msg;
    if (!call) {
      pass(placeOf(msg));
      return msg;
    }
    const outer = placeOf(msg);
    msg[PLACE] = choose(outer, index, usual?.() ?? -1);
    return attempt(() => call(msg), (result) => {
      result[PLACE] = msg[PLACE] = outer;
      return result;
    }, (error) => {
      msg[PLACE] = outer;
      throw error;
    });
  };
  return { take, info: { pass } };
}

/** Where the message is stored, if it is from a stream. */
export function deliveryOf(msg: MutableMsg): { streamSequence: number } | undefined {
  const info = (scopeOf(msg).source as { info?: { streamSequence: number } } | undefined)?.info;
  return info?.streamSequence ? info : undefined;
}
