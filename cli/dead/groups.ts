/** Dead letters that failed in the same way. */

import { createHash } from "node:crypto";
import { STATUS_CODES } from "node:http";
import { durableOf } from "../../src/jetstream/dead_letters/dead_letter.ts";
import type { StoredLetter } from "../../src/jetstream/dead_letters/stored_dead_letter.ts";

/** What the dead letters of one group share. */
export interface Kind {
  /** Made from the rest, so that it is the same in every listing. */
  group: string;
  stream: string;
  /** Without its partition number. */
  consumer: string;
  step: string;
  code: number | undefined;
  /** The error and its causes, with `#` for each number and id. */
  error: string;
}

const UUID = /\b[\da-f]{8}(?:-[\da-f]{4}){3}-[\da-f]{12}\b/gi;
/** An id that happens to have no digit: hexadecimal, or 20 letters and more with many capitals. */
const LETTERS_ONLY_ID = /^(?:[a-f]{8,}|(?=.{20})(?:[a-z]*[A-Z]){8}[a-zA-Z]*)$/;
/** The words after which a number is an HTTP status. */
const BEFORE_STATUS =
  /\b(?:HTTP(?:\/[\d.]+)?|status(?:[ _]?code)?|answered|responded)(?: with| error)?[ :="(]+$/i;

/** The dead letter's error, followed by its causes. */
export function errorOf({ error, causes }: StoredLetter): string {
  return [error, ...causes].join(": ");
}

/**
 * The text with `#` for each number and id. A run of them, such as an address or a date, is one.
 * An HTTP status stays, because 404 and 500 are different causes.
 */
export function fold(text: string): string {
  return text
    .replace(UUID, "#")
    .replace(/[a-z\d]+/gi, (word, at, whole) => {
      const varies = /\d/.test(word) ? !isHttpStatus(word, at, whole) : LETTERS_ONLY_ID.test(word);
      return varies ? "#" : word;
    })
    .replace(/(?<![\w#])-#/g, "#")
    .replace(/#(?:[-.,:/_+]#)+/g, "#");
}

/** Whether the word at this index is a status, as in "HTTP 404" or "404 Not Found". */
function isHttpStatus(word: string, at: number, text: string): boolean {
  if (!/^[1-5]\d\d$/.test(word)) return false;
  return BEFORE_STATUS.test(text.slice(Math.max(0, at - 32), at)) ||
    text.startsWith(`${word} ${STATUS_CODES[word]}`, at);
}

export function kindOf(deadLetter: StoredLetter): Kind {
  const { stream, step, code } = deadLetter;
  const shared = {
    stream,
    consumer: durableOf(deadLetter),
    step,
    code,
    error: fold(errorOf(deadLetter)),
  };
  const hash = createHash("sha256").update(JSON.stringify(shared)).digest("hex");
  return { group: hash.slice(0, 8), ...shared };
}

export interface Group extends Kind {
  count: number;
  first: Date;
  last: Date;
  /** The id of its oldest dead letter. */
  example: number;
}

export const MAX_GROUPS = 1000;

/** Counts dead letters by their kind. */
export class Groups {
  /** Dead letters of a kind that came after there were `MAX_GROUPS`. */
  ungrouped = 0;
  readonly #groups = new Map<string, Group>();

  add(deadLetter: StoredLetter): void {
    const kind = kindOf(deadLetter);
    const { id, time } = deadLetter;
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
