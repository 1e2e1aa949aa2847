/** The filters of the `dead` commands. Each takes back what `dead ls` prints. */

import { covers } from "../../src/internal/subjects.ts";
import { show } from "../../src/internal/text/show.ts";
import { durableOf } from "../../src/jetstream/dead_letters/dead_letter.ts";
import type { ReadableDeadLetter } from "../../src/jetstream/dead_letters/stored_dead_letter.ts";
import { printable } from "../../src/observe/printable.ts";
import type { Arguments, Flags } from "../shared/arguments.ts";
import { usageError } from "../shared/failure.ts";
import { errorOf, fold, kindOf } from "./groups.ts";
import { errorCell, msgIdOf, NO_STEP } from "./views.ts";

export const FILTER_FLAGS: Flags = {
  group: { value: "GROUP", repeats: true, help: "of this group, as ls names it; may be repeated" },
  consumer: { value: "[STREAM.]NAME", help: "failed by this consumer, or by a partition of it" },
  subject: { value: "SUBJECT", help: "whose message had this subject; it may have wildcards" },
  "msg-id": { value: "ID", help: "whose message had this Nats-Msg-Id" },
  sequence: { value: "N", help: "whose message had this sequence in its stream, as logs give it" },
  contains: {
    value: "TEXT",
    help: "whose message has this in its payload, headers or subject, ignoring case",
  },
  step: { value: "NAME", help: `failed in this step; ${NO_STEP} for none` },
  code: { value: "CODE", help: "rejected with this code" },
  text: { value: "TEXT", help: "with this in the error or its causes, ignoring case" },
  "older-than": {
    value: "TIME",
    help: "older than a duration such as 2h, or written before a time",
  },
  "newer-than": { value: "TIME", help: "no older than a duration, or written at or after a time" },
  "dead-letter": {
    value: "SUBJECT",
    help: "stored on this dead-letter subject; it may have wildcards",
  },
};

export type Test = (deadLetter: ReadableDeadLetter) => boolean;

/** A test for each filter that is given. `--dead-letter` has none, since the server applies it. */
export function testsOf(args: Arguments): Test[] {
  const groups = args.all("group");
  if (groups.some((group) => !/^[\da-f]{8}$/.test(group))) {
    throw usageError("--group must be the 8 characters in the first column of dead ls");
  }
  const tests: Test[] = [];
  function add<T>(
    value: T | undefined,
    test: (value: T, deadLetter: ReadableDeadLetter) => boolean,
  ): void {
    if (value !== undefined) tests.push((deadLetter) => test(value, deadLetter));
  }
  if (groups.length > 0) tests.push((deadLetter) => groups.includes(kindOf(deadLetter).group));
  add(args.text("consumer"), isOfConsumer);
  add(
    args.text("subject"),
    (given, { subject }) => spellings(subject).some((one) => covers(given, one)),
  );
  add(args.text("msg-id"), (id, deadLetter) => spellings(msgIdOf(deadLetter) ?? "").includes(id));
  add(args.count("sequence"), (sequence, deadLetter) => deadLetter.sequence === sequence);
  add(args.text("contains")?.toLowerCase(), contains);
  add(args.text("step"), isOfStep);
  add(args.count("code"), (code, deadLetter) => deadLetter.code === code);
  add(args.text("text")?.toLowerCase(), hasText);
  add(momentOf(args, "older-than"), (moment, { time }) => time.getTime() < moment);
  add(momentOf(args, "newer-than"), (moment, { time }) => time.getTime() >= moment);
  return tests;
}

/** A text as it is, and as it is printed. */
function spellings(text: string): string[] {
  return [text, printable(text)];
}

/** Neither a stream's name nor a consumer's can hold a dot. */
function isOfConsumer(given: string, deadLetter: ReadableDeadLetter): boolean {
  return [deadLetter.consumer, durableOf(deadLetter)]
    .flatMap((name) => [name, `${deadLetter.stream}.${name}`])
    .flatMap(spellings)
    .includes(given);
}

/** Whether the message's subject, payload or a header's value has the text, which is in lower case. */
function contains(given: string, { subject, headers, data }: ReadableDeadLetter): boolean {
  const values = [...headers].flatMap(([, values]) => values);
  return [subject, ...values, new TextDecoder().decode(data)]
    .some((text) => text.toLowerCase().includes(given));
}

function isOfStep(given: string, { step }: ReadableDeadLetter): boolean {
  // That step's name goes on with what it provides, as in "provide user".
  if (given === "provide" && step.startsWith("provide ")) return true;
  return spellings(step || NO_STEP).includes(given);
}

function hasText(given: string, deadLetter: ReadableDeadLetter): boolean {
  const error = errorOf(deadLetter);
  const forms = given.includes("#") ? [error, fold(error)] : [error];
  const lowered = (texts: string[]) => texts.flatMap(spellings).map((text) => text.toLowerCase());
  // A cell has the code in front, and may have lost its middle, so it counts only as a whole.
  return lowered(forms).some((text) => text.includes(given)) ||
    lowered(forms.map((form) => errorCell(deadLetter.code, form))).includes(given);
}

/** In Unix milliseconds: a time as `dead ls` prints it, or so long before now. */
function momentOf(args: Arguments, flag: string): number | undefined {
  const text = args.text(flag);
  if (text === undefined) return undefined;
  if (!/^\d{4}-/.test(text)) return Date.now() - args.duration(flag)!;
  const day = /^(\d{4}-\d\d-\d\d)T\d\d:\d\d:\d\d(?:\.\d+)?(?:Z|[+-]\d\d:\d\d)$/.exec(text)?.[1];
  // Date would read the 31st of a short month as the 1st of the next.
  if (day && Date.parse(text) >= 0 && new Date(day).toISOString().startsWith(day)) {
    return Date.parse(text);
  }
  throw usageError(`--${flag} must be a time such as 2026-01-31T09:30:00Z, not ${show(text)}`);
}
