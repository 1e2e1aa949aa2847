import type { MutableMsg } from "../../core/mutable_msg.ts";
import type { StepInfo } from "../define_step.ts";
import { footprintOf } from "./footprint.ts";
import { deeper, type Place, placeOf } from "./place.ts";

/** How a step gives each of its children a labelled place: `each`, `broadcast`, `gather`, `recover`. */
export interface Forking {
  /** Call it once for each run. Its result makes the place of a label, for the step at `index`. */
  fork(msg: MutableMsg): (label: string, index?: number) => Place;
  /** To add to the step's info. */
  info: Pick<StepInfo, "forks" | "pass">;
}

/** Prepares a step that runs `steps` on parts, or on copies, of its message. */
export function forking(forks: "parts" | "copies", steps: readonly unknown[]): Forking {
  const levels = forks === "parts" ? 1 : 0;
  const dedupesOf = steps.map((step) => deeper(footprintOf(step).dedupes, levels));
  const dedupes = dedupesOf.flat();

  function pass(place: Place): (label: string, index?: number) => Place {
    // The first fork of a place has no prefix, and the later ones have `f2`, `f3` and so on.
    const prefix = ++place.forks > 1 ? `f${place.forks}` : "";
    const before = place.passDedupes(pass, dedupes);
    // Later steps may change the place while a child that was given up on is still starting.
    const base = place.child(prefix);
    return (label, index = 0) => {
      const child = base.child(label);
      child.depth += levels;
      child.earlierDedupes = dedupes.length === 0
        ? before
        : [...before, ...deeper(dedupesOf.slice(0, index).flat(), place.depth)];
      return child;
    };
  }
  return { fork: (msg) => pass(placeOf(msg)), info: { forks, pass } };
}
