/** Where in a pipeline a message is. This is what tells its outputs apart. */

import { type MutableMsg, scopeOf } from "../core/mutable_msg.ts";
import type { Scope } from "../core/scope.ts";
import { PLACE } from "../core/state.ts";
import { rootOf } from "./async/abort.ts";

export interface Place {
  /** The labels from the root to here, such as `p3b1`. Part of stored ids and keys. */
  readonly path: string;
  readonly parent?: Place;
  /** How many steps on this path have made labelled children. Attempts share it. */
  readonly forks: { count: number };
  /** On an attempt of `retry` or `policy`: the first attempt, and the count when it began. */
  attempt?: { first: Place; forks: number };
}

const roots = /* @__PURE__ */ new WeakMap<Scope, Place>();

/** The message's place. */
export function placeOf(msg: MutableMsg): Place {
  if (msg[PLACE]) return msg[PLACE] as Place;
  const scope = rootOf(scopeOf(msg));
  if (!roots.has(scope)) roots.set(scope, rootPlace());
  return roots.get(scope)!;
}

/** The place of a message that has just arrived. */
export function rootPlace(): Place {
  return { path: "", forks: { count: 0 } };
}

/** A place one label further in. */
export function childPlace(parent: Place, label: string): Place {
  return { path: parent.path + label, parent, forks: { count: 0 } };
}

/** For a step with labelled children: makes their places, apart from those of earlier steps. */
export function fork(msg: MutableMsg): (label: string) => Place {
  const place = placeOf(msg);
  const count = ++place.forks.count;
  const prefix = count > 1 ? `f${count}` : "";
  return (label) => childPlace(place, prefix + label);
}

/** The place for an attempt at some work, with the same paths as the `earlier` attempt. */
export function attemptPlace(msg: MutableMsg, earlier?: Place): Place {
  const parent = placeOf(msg);
  const place: Place = { path: parent.path, parent, forks: parent.forks };
  place.attempt = earlier?.attempt ?? { first: place, forks: parent.forks.count };
  place.forks.count = place.attempt.forks;
  return place;
}

/** Whether the two lie in different attempts at one piece of work. */
export function inRivalAttempts(one: Place, other: Place): boolean {
  for (let a: Place | undefined = one; a; a = a.parent) {
    for (let b: Place | undefined = other; a.attempt && b; b = b.parent) {
      if (a !== b && a.attempt === b.attempt) return true;
    }
  }
  return false;
}
