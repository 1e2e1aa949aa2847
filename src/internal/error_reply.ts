/** What an error reply carries beside its code and text: `details`, and a failed schema's issues. */

import type { Incoming } from "../core/client_types.ts";
import { jsonOf } from "../core/encode.ts";
import { Dropped, Rejected } from "../core/errors.ts";
import { MutableMsg } from "../core/mutable_msg.ts";
import { DETAILS } from "../core/state.ts";
import { DROP_REASON_HEADER, readHeader } from "./headers.ts";

/** On an error reply for a failed schema: its issues, as JSON. The body is left for `details`. */
export const ISSUES_HEADER = "Msgpipe-Issues";

/** On a `Rejected`: the issues for its error reply. A second copy of msgpipe has the same key. */
const ISSUES = /* @__PURE__ */ Symbol.for("msgpipe issues");

/** On a `Rejected`: the text that its details were read from. */
const DETAILS_TEXT = /* @__PURE__ */ Symbol.for("msgpipe details text");

/**
 * One thing that a schema found wrong, and the keys that lead to it.
 * @internal
 */
export interface FieldIssue {
  readonly path: readonly (string | number)[];
  readonly message: string;
}

/** The parts of an error that a caller may see, beside its code and text. */
export interface ErrorData {
  details?: unknown;
  /** The body of another service's error reply, if `details` was read from that. */
  detailsText?: string | undefined;
  issues?: readonly FieldIssue[] | undefined;
}

/** An error reply, as read. `sent` is the code as it came, which may be no number. */
interface ErrorReply extends ErrorData {
  code: number;
  text: string;
  sent?: string | undefined;
}

/**
 * What the error was given for its caller. A subclass's own field named `details` or `issues` was
 * not, and is never sent.
 */
export function errorDataOf(error: unknown): ErrorData {
  const { [DETAILS]: details, [DETAILS_TEXT]: detailsText, [ISSUES]: issues } = Object(error);
  return { details, detailsText, issues };
}

/** The body of the error reply. Details that are passed on unchanged keep their integers' digits. */
export function errorBodyOf({ details, detailsText }: ErrorData): string {
  if (details === undefined) return "";
  const json = jsonOf(details);
  if (!detailsText || details === detailsText) return json;
  return jsonOf(jsonOrText(detailsText)) === json ? detailsText : json;
}

/** A `Rejected` whose error reply has these details and issues. */
export function rejectedWith(
  code: number,
  text: string,
  { details, detailsText, issues }: ErrorData,
  options?: ErrorOptions,
): Rejected {
  const error = new Rejected(code, text, { ...options, details });
  if (detailsText) Object.defineProperty(error, DETAILS_TEXT, { value: detailsText });
  return issues ? Object.defineProperty(error, ISSUES, { value: issues }) : error;
}

/** The same rejection with another text, such as one that says where in a file it happened. */
export function reworded(cause: Rejected, text: string): Rejected {
  return rejectedWith(cause.code, text, errorDataOf(cause), { cause });
}

/** The error in a reply, if it is one. */
export function errorReply(subject: string, reply: Incoming): ErrorReply | undefined {
  const { headers } = reply;
  const sent = readHeader(headers, "Nats-Service-Error-Code");
  const text = readHeader(headers, "Nats-Service-Error") ?? "";
  if (sent || text) {
    const issues = jsonOrText(readHeader(headers, ISSUES_HEADER));
    const detailsText = new MutableMsg(reply).string() || undefined;
    return {
      code: /^\d+$/.test(sent ?? "") ? Number(sent) : 500,
      text,
      sent,
      details: jsonOrText(detailsText),
      detailsText,
      issues: Array.isArray(issues) ? issues : undefined,
    };
  }
  if (readHeader(headers, DROP_REASON_HEADER) !== "duplicate") return undefined;
  return { code: 409, text: `${subject} has done this request already, and its reply is not kept` };
}

function jsonOrText(text: string | undefined): unknown {
  try {
    return text && JSON.parse(text);
  } catch {
    return text;
  }
}

/** What `dedupe` throws. A requester is told so, because its work was done and its reply is gone. */
export class Duplicate extends Dropped {}
