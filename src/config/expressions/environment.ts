/** Puts JSONata's evaluation under a {@linkcode Clock}, through its hook for debuggers. */

import type jsonata from "jsonata";
import type { Clock } from "./clock.ts";
import { MAX_VALUES } from "./results.ts";
import { sequenceMaker } from "./sequences.ts";

/** JSONata counts all operations in progress, so the keys of one object count as well as calls. */
export const MAX_DEPTH = 20_000;

/** The variable that holds the clock. No expression can name it, because of the space. */
export const CLOCK = "the clock";

/** JSONata awaits the function of this name, if there is one, before each operation. */
const BEFORE_EACH = Symbol.for("jsonata.__evaluate_entry");

/** The outermost environment of an evaluation. JSONata's types leave these members out. */
interface Root extends jsonata.Environment {
  depth: number;
  options: jsonata.JsonataOptions;
  /** Called before each operation, and before `BEFORE_EACH` is looked up. */
  guardrails(): void;
  createSequence(...items: unknown[]): unknown[];
}

/** Throws if the library lacks the hook, or a member of {@linkcode Root}. */
export async function requireHook(library: typeof jsonata): Promise<void> {
  const probe = library("1", {});
  let root: Root | undefined;
  probe.assign(BEFORE_EACH as never, (_: unknown, __: unknown, found: Root) => root = found);
  await probe.evaluate(undefined);
  if (!root) throw new Error(`it does not call the hook "${BEFORE_EACH.description}"`);
  for (const name of ["depth", "options", "guardrails", "createSequence"]) {
    if (!(name in root)) throw new Error(`its environment has no "${name}"`);
  }
}

/** Makes each evaluation obey the clock that it is given under the name {@linkcode CLOCK}. */
export function obeyClock(compiled: jsonata.Expression): void {
  compiled.assign(BEFORE_EACH as never, (_: unknown, __: unknown, root: Root) => prepare(root));
}

/** Runs before the first operation. After that the hook is set only for a pause, as it is slow. */
function prepare(root: Root): void {
  const clock: Clock = root.lookup(CLOCK);
  let pause: Promise<void> | undefined;
  /** How many operations the last pause held up. They count as in progress, but add no depth. */
  let heldUp = 0;

  root.bind(BEFORE_EACH, undefined);
  root.guardrails = () => {
    const due = clock.checkpoint();
    if (due !== pause) {
      pause = due;
      if (due) heldUp = 0;
      root.bind(BEFORE_EACH, due && (() => due));
    }
    if (due) heldUp++;
    if (root.depth - heldUp > MAX_DEPTH) throw { code: "D1011" };
  };
  root.createSequence = sequenceMaker(clock);
  root.options = {
    // Read for each `concat`, also of the message's own lists, which are copied each time.
    get sequence() {
      clock.throwIfOver();
      return MAX_VALUES;
    },
  };
}
