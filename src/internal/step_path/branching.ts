/**
 * How a step that chooses a branch keeps ids apart: `when`, `route` and `switch`.
 *
 * A branch counts its outputs in a step path of its own, so it shifts no other id. An output has
 * the short id, which leaves branches out of its path, only where no other output could have it
 * too. For that, each subject has at most one owner among the branches. The owner's outputs keep
 * short ids. The other branches, and the steps after the choice, use long ids for that subject.
 */

import { type MutableMsg, scopeOf } from "../../core/mutable_msg.ts";
import { STEP_PATH } from "../../core/state.ts";
import { attempt } from "../async/then.ts";
import type { Call, StepInfo } from "../define_step.ts";
import { staticOutputsOf } from "./static_outputs.ts";
import { type DedupeUse, deeper, type StepPath, stepPathOf } from "./step_path.ts";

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
  const outputs = steps.map(staticOutputsOf);
  const dedupes = outputs.flatMap(({ forkedDedupes }) => forkedDedupes);
  const firstOpaque = outputs.findIndex(({ opaque }) => opaque);
  const firstToStore = new Map<string, number>();
  outputs.forEach(({ subjects }, index) => {
    for (const subject of subjects) {
      if (!firstToStore.has(subject)) firstToStore.set(subject, index);
    }
  });

  /** The index of the branch that owns the subject, or -1. */
  function ownerOf(subject: string, usual: number): number {
    const { opaque, subjects } = outputs[usual] ?? {};
    if (opaque || subjects?.includes(subject)) return usual;
    return firstToStore.get(subject) ?? firstOpaque;
  }
  const hasNoOwner = (subject: string) => ownerOf(subject, -1) < 0;

  function pass(stepPath: StepPath): readonly DedupeUse[] {
    stepPath.choices++;
    stepPath.limitShortIds(hasNoOwner);
    return stepPath.passDedupes(pass, dedupes);
  }

  /** Counts the choice at `outer`, and makes the step path of the branch that was chosen. */
  function choose(outer: StepPath, index: number, usual: number): StepPath {
    const inner = outer.copy();
    const before = pass(outer);
    inner.long += `w${outer.choices}a${index + 1}`;
    inner.limitShortIds((subject) => ownerOf(subject, usual) === index);
    const rivals = index === usual ? [] : outputs.slice(0, dedupes.length && index);
    const theirs = rivals.flatMap(({ forkedDedupes }) => forkedDedupes);
    inner.earlierDedupes = [...before, ...deeper(theirs, outer.depth)];
    return inner;
  }

  const take: Branching["take"] = (msg, index, call, usual) => {
    // Only a stored message has output ids.
    if (dedupes.length === 0 && !deliveryOf(msg)) return call ? call(msg) : msg;
    if (!call) {
      pass(stepPathOf(msg));
      return msg;
    }
    const outer = stepPathOf(msg);
    msg[STEP_PATH] = choose(outer, index, usual?.() ?? -1);
    return attempt(() => call(msg), (result) => {
      result[STEP_PATH] = msg[STEP_PATH] = outer;
      return result;
    }, (error) => {
      msg[STEP_PATH] = outer;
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
