/**
 * What one run of a message writes only if it succeeds: the states of `aggregate`, and after them
 * the marks of each `dedupe` around one. A mark that came first would drop the message's next run.
 */

import { type MutableMsg, scopeOf } from "../../core/mutable_msg.ts";
import type { Scope } from "../../core/scope.ts";

/** Writes a mark, or with `false` frees its key. Never rejects. */
export type Mark = (isDone: boolean) => void | Promise<void>;

/** How many writes a commit has under way at once. */
export const WRITES_AT_ONCE = 64;

export class Transaction {
  /** The states that `aggregate` has changed. */
  states: { commit(): Promise<void> } | undefined;
  readonly marks: Set<Mark> = new Set();
  /** How long it waits for a key of another process, while it holds marks, before it gives way. */
  patienceMs: number | undefined;

  async commit(): Promise<void> {
    await this.states?.commit();
    if (this.marks.size > 0) await this.#settleMarks(true);
  }

  /** Frees the keys that were not marked. After a commit there are none. */
  rollBack(): Promise<void> | undefined {
    return this.marks.size > 0 ? this.#settleMarks(false) : undefined;
  }

  async #settleMarks(isDone: boolean): Promise<void> {
    const marks = [...this.marks].values();
    this.marks.clear();
    const work = async () => {
      for (const mark of marks) await mark(isDone);
    };
    await Promise.all(Array.from({ length: WRITES_AT_ONCE }, work));
  }
}

type CountingScope = Scope & { aggregations?: number };

/** Notes that the message has come to an `aggregate`. */
export function noteAggregation(msg: MutableMsg): void {
  for (let scope: CountingScope | undefined = scopeOf(msg); scope; scope = scope.parent) {
    scope.aggregations = (scope.aggregations ?? 0) + 1;
  }
}

/** How often work in the scope has come to an `aggregate`. If this rises over a call, it holds one. */
export function aggregationsIn(scope: Scope): number {
  return (scope as CountingScope).aggregations ?? 0;
}
