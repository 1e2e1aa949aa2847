import { Rejected } from "../core/errors.ts";
import type { MutableMsg } from "../core/mutable_msg.ts";
import { then } from "./async/then.ts";
import { showMade } from "./headers.ts";
import { requireThat } from "./options.ts";
import { show } from "./text/show.ts";

/** At three bytes a character, this fits the server's 4,096-byte protocol line. */
export const MAX_SUBJECT_LENGTH = 1024;

// deno-lint-ignore no-control-regex
const BREAKS_PROTOCOL = /[\x00-\x20\x7f]|^\.|\.\.|\.$/;
const WILDCARD = /(?:^|\.)[*>](?:\.|$)/;

const SUBJECT_RULE =
  "1 to 1024 characters with no space, control character, empty token or wildcard";

function isPattern(text: unknown): text is string {
  return typeof text === "string" && text !== "" && text.length <= MAX_SUBJECT_LENGTH &&
    !BREAKS_PROTOCOL.test(text);
}

/** Whether a message can be published to it. */
export function isSubject(text: unknown): text is string {
  return isPattern(text) && !WILDCARD.test(text);
}

/** Refuses an option that is no subject to publish to. */
export function requireSubject(what: string, subject: unknown): void {
  requireThat(isSubject(subject), what, SUBJECT_RULE, subject);
}

/** Refuses an option that is no subject to subscribe to. */
export function requirePattern(what: string, pattern: unknown): void {
  const ok = isPattern(pattern) && !/(?:^|\.)>\./.test(pattern);
  requireThat(ok, what, `a subject with no space or empty token, and ">" only at its end`, pattern);
}

/** Rejects the message whose data made this subject, unless it is safe to publish to. */
export function checkSubject(subject: unknown, msg?: MutableMsg): string {
  if (isSubject(subject)) return subject;
  const shown = msg ? showMade(subject, msg) : show(subject);
  throw new Rejected(400, `a subject must be ${SUBJECT_RULE}, not ${shown}`);
}

/** Whether some subject matches both patterns. */
export function overlaps(first: string, second: string): boolean {
  const [a, b] = [first.split("."), second.split(".")];
  for (let i = 0; i < a.length && i < b.length; i++) {
    if (a[i] === ">" || b[i] === ">") return true;
    if (a[i] !== b[i] && a[i] !== "*" && b[i] !== "*") return false;
  }
  return a.length === b.length;
}

/** Whether `pattern` matches every subject that `other` does. */
export function covers(pattern: string, other: string): boolean {
  const [a, b] = [pattern.split("."), other.split(".")];
  for (let i = 0; i < a.length && i < b.length; i++) {
    if (a[i] === ">") return true;
    if (b[i] === ">" || (a[i] !== b[i] && a[i] !== "*")) return false;
  }
  return a.length === b.length;
}

/** A subject option as a step uses it: a fixed one is checked once, a made one each time. */
export function subjectOf(
  owner: string,
  subject: unknown,
): { detail?: string; of(msg: MutableMsg): string | Promise<string> } {
  if (typeof subject === "function") {
    return { of: (msg) => then(subject(msg.value, msg), (made) => checkSubject(made, msg)) };
  }
  requireSubject(`${owner}: subject`, subject);
  return { detail: subject as string, of: () => subject as string };
}
