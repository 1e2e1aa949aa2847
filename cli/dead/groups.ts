/** Letters that failed in the same way. */

import { createHash } from "node:crypto";
import type { StoredLetter } from "../../src/jetstream/dead_letters/stored_dead_letter.ts";

/** What the letters of one group share. */
export interface Kind {
  /** Made from the rest, so that it is the same in every listing. */
  group: string;
  stream: string;
  consumer: string;
  step: string;
  code: number | undefined;
  /** The error and its causes, with `#` for each number and id. */
  error: string;
}

const UUID = /\b[\da-f]{8}(?:-[\da-f]{4}){3}-[\da-f]{12}\b/gi;
/** An id that happens to have no digit: hexadecimal, or 20 letters and more with many capitals. */
const LETTERS_ONLY_ID = /^(?:[a-f]{8,}|(?=.{20})(?:[a-z]*[A-Z]){8}[a-zA-Z]*)$/;

/** The letter's error, followed by its causes. */
export function errorOf({ error, causes }: StoredLetter): string {
  return [error, ...causes].join(": ");
}

/** The text with `#` for each number and id. A run of them, such as an address or a date, is one. */
export function fold(text: string): string {
  return text
    .replace(UUID, "#")
    .replace(/[a-z\d]+/gi, (word) => /\d/.test(word) || LETTERS_ONLY_ID.test(word) ? "#" : word)
    .replace(/(?<![\w#])-#/g, "#")
    .replace(/#(?:[-.,:/_+]#)+/g, "#");
}

export function kindOf(letter: StoredLetter): Kind {
  const { stream, consumer, step, code } = letter;
  const shared = { stream, consumer, step, code, error: fold(errorOf(letter)) };
  const hash = createHash("sha256").update(JSON.stringify(shared)).digest("hex");
  return { group: hash.slice(0, 8), ...shared };
}

export interface Group extends Kind {
  count: number;
  first: Date;
  last: Date;
  /** The id of its oldest letter. */
  example: number;
}

export const MAX_GROUPS = 1000;

/** Counts letters by their kind. */
export class Groups {
  /** Letters of a kind that came after there were `MAX_GROUPS`. */
  ungrouped = 0;
  readonly #groups = new Map<string, Group>();

  add(letter: StoredLetter): void {
    const kind = kindOf(letter);
    const { id, time } = letter;
    const group = this.#groups.get(kind.group);
    if (group) {
      group.count++;
      group.last = time;
    } else if (this.#groups.size < MAX_GROUPS) {
      this.#groups.set(kind.group, { ...kind, count: 1, first: time, last: time, example: id });
    } else this.ungrouped++;
  }

  /** The largest first. */
  list(): Group[] {
    return [...this.#groups.values()].sort((a, b) => b.count - a.count);
  }
}
