import type { MutableMsg } from "../../core/mutable_msg.ts";
import { STEP_PATH } from "../../core/state.ts";
import { factsOf } from "../runner_facts.ts";

/** One `dedupe` step, and how many `each` steps are around it. */
export interface DedupeUse {
  readonly identity: unknown;
  readonly depth: number;
}

/** What each branch on the way here says: whether an output to a subject keeps its short id. */
interface ShortIdRule {
  allows(subject: string): boolean;
  readonly earlier: ShortIdRule | undefined;
}

/**
 * Where in its pipeline a message is. Output ids and the default keys of `dedupe` are made of it.
 *
 * The steps at one step path all run, in order, until one throws. So they can be counted as they
 * run, and get the same numbers on every delivery. Whatever may run in one delivery and not in the
 * next gets a step path of its own: a branch, a part, a handler, an attempt.
 */
export class StepPath {
  /** The labels from the root to here, such as `p3w1a2`. */
  long = "";
  /** The same without the labels of branches, such as `p3`. */
  short = "";
  /** How many `each` steps are around it. */
  depth = 0;
  /** How many steps with labelled children have run here, such as `each` and `recover`. */
  forks = 0;
  /** How many steps that choose a branch have run here. */
  choices = 0;
  /** The `dedupe` steps that stand earlier in the pipeline, whether or not they ran. */
  earlierDedupes: readonly DedupeUse[] = NO_DEDUPES;

  /**
   * How many outputs have gone to the first subject. Most step paths have no other, and need no
   * map.
   */
  #firstSubject: string | undefined;
  #firstCount = 0;
  /** The same for each other subject. */
  #outputs: Map<string, number> | undefined;
  #rule: ShortIdRule | undefined;
  /** For each step that has called `passDedupes`, what it was told. */
  #dedupesBefore: Map<unknown, readonly DedupeUse[]> | undefined;

  /** A step path one label further in, which counts from zero. */
  child(label: string): StepPath {
    const child = new StepPath();
    child.long = this.long + label;
    child.short = this.short + label;
    child.depth = this.depth;
    child.earlierDedupes = this.earlierDedupes;
    child.#rule = this.#rule;
    return child;
  }

  /** A step path that goes on counting from here, and leaves these counts as they are. */
  copy(): StepPath {
    const copy = this.child("");
    copy.catchUpWith(this);
    return copy;
  }

  /** Takes over the counts of a copy. */
  catchUpWith(copy: StepPath): void {
    this.forks = copy.forks;
    this.choices = copy.choices;
    this.earlierDedupes = copy.earlierDedupes;
    this.#rule = copy.#rule;
    this.#firstSubject = copy.#firstSubject;
    this.#firstCount = copy.#firstCount;
    this.#outputs = copy.#outputs && new Map(copy.#outputs);
    this.#dedupesBefore = copy.#dedupesBefore && new Map(copy.#dedupesBefore);
  }

  /** Counts an output. Returns how many went to the subject before it. */
  countOutput(subject: string): number {
    if ((this.#firstSubject ??= subject) === subject) return this.#firstCount++;
    const earlier = (this.#outputs ??= new Map()).get(subject) ?? 0;
    this.#outputs.set(subject, earlier + 1);
    return earlier;
  }

  /** From here on, only outputs to these subjects may have short ids. */
  limitShortIds(allows: (subject: string) => boolean): void {
    this.#rule = { allows, earlier: this.#rule };
  }

  /** Whether no branch on the way here could have used the short id of an output to the subject. */
  hasShortId(subject: string): boolean {
    for (let rule = this.#rule; rule; rule = rule.earlier) if (!rule.allows(subject)) return false;
    return true;
  }

  /**
   * Notes the `dedupe` steps inside `step`, and returns those that stand before it. A step that
   * runs here again gets the same answer, so that a message given to it twice is a duplicate.
   */
  passDedupes(step: unknown, inside: readonly DedupeUse[]): readonly DedupeUse[] {
    if (inside.length === 0) return this.earlierDedupes;
    if (!(this.#dedupesBefore ??= new Map()).has(step)) {
      this.#dedupesBefore.set(step, this.earlierDedupes);
      this.earlierDedupes = [...this.earlierDedupes, ...deeper(inside, this.depth)];
    }
    return this.#dedupesBefore.get(step)!;
  }
}

const NO_DEDUPES: readonly DedupeUse[] = [];

/** The same uses, inside so many more `each` steps. */
export function deeper(uses: readonly DedupeUse[], levels: number): DedupeUse[] {
  return uses.map(({ identity, depth }) => ({ identity, depth: depth + levels }));
}

/** The message's step path. One that has none is at the root, which all its copies share. */
export function stepPathOf(msg: MutableMsg): StepPath {
  return (msg[STEP_PATH] ?? (factsOf(msg).stepPath ??= new StepPath())) as StepPath;
}
