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
export function summaryOf(deadLetter: ReadableDeadLetter): Record<string, unknown> {
  const { id, time, subject, stream, consumer, sequence, deliveries, step, error, causes } =
    deadLetter;
  const where = {
    subject,
    stream,
    consumer,
    sequence,
    msgId: msgIdOf(deadLetter) ?? null,
    deliveries,
  };
  const why = { step, code: deadLetter.code ?? null, error, causes };
  return {
    id,
    time,
    group: kindOf(deadLetter).group,
    ...where,
    ...why,
    bytes: deadLetter.data.length,
  };
}

/** Prints a dead letter on one line. */
export function printLine(
  deadLetter: ReadableDeadLetter | DamagedDeadLetter,
  asJson: boolean,
): Promise<void> {
  if (deadLetter instanceof DamagedDeadLetter) {
    const { id } = deadLetter;
    const damaged = messageOf(deadLetter.problem);
    return asJson ? printJson({ id, damaged }) : print(`${id}  cannot be read: ${damaged}`);
  }
  if (asJson) return printJson(summaryOf(deadLetter));
  const { id, time, consumer, subject, step, code } = deadLetter;
  const error = errorCell(code, errorOf(deadLetter));
  return print([id, timeOf(time), consumer, subject, step || NO_STEP, error].join("  "));
}
