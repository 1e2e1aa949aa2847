/** How dead letters are shown. */

import { readHeader } from "../../src/internal/headers.ts";
import { messageOf } from "../../src/internal/text/show.ts";
import {
  DamagedDeadLetter,
  type ReadableDeadLetter,
} from "../../src/jetstream/dead_letters/stored_dead_letter.ts";
import { cut } from "../../src/observe/outcome.ts";
import { print, printJson } from "../shared/terminal.ts";
import { errorOf, kindOf } from "./groups.ts";

const MAX_ERROR_LENGTH = 160;

/** What stands for a step that is not known. */
export const NO_STEP = "-";

/** In UTC, to the second. */
export function timeOf(time: Date): string {
  return time.toISOString().replace(/\.\d+Z$/, "Z");
}

/** An error for a line of a list. Its end is kept too, since the last cause says the most. */
export function errorCell(code: number | null | undefined, error: string): string {
  const half = MAX_ERROR_LENGTH / 2;
  const short = error.length <= MAX_ERROR_LENGTH ? error : cut(error, half) + error.slice(-half);
  return `${code ?? ""} ${short}`.trim();
}

/** The `Nats-Msg-Id` that the message was published with. */
export function msgIdOf({ headers }: ReadableDeadLetter): string | undefined {
  return readHeader(headers, "Nats-Msg-Id") || undefined;
}

/** A dead letter for scripts, without its payload and headers. */
export function summaryOf(letter: ReadableDeadLetter): Record<string, unknown> {
  const { id, time, subject, stream, consumer, sequence, deliveries, step, error, causes } = letter;
  const where = { subject, stream, consumer, sequence, msgId: msgIdOf(letter) ?? null, deliveries };
  const why = { step, code: letter.code ?? null, error, causes };
  return { id, time, group: kindOf(letter).group, ...where, ...why, bytes: letter.data.length };
}

/** Prints a dead letter on one line. */
export function printLine(
  letter: ReadableDeadLetter | DamagedDeadLetter,
  asJson: boolean,
): Promise<void> {
  if (letter instanceof DamagedDeadLetter) {
    const { id } = letter;
    const damaged = messageOf(letter.problem);
    return asJson ? printJson({ id, damaged }) : print(`${id}  cannot be read: ${damaged}`);
  }
  if (asJson) return printJson(summaryOf(letter));
  const { id, time, consumer, subject, step, code } = letter;
  const error = errorCell(code, errorOf(letter));
  return print([id, timeOf(time), consumer, subject, step || NO_STEP, error].join("  "));
}
