/** What can go wrong with a send, and with the reply to a request. */

import type { Incoming } from "../core/client_types.ts";
import { Rejected } from "../core/errors.ts";
import { DROP_REASON_HEADER, readHeader } from "./headers.ts";
import { messageOf } from "./text/show.ts";

/** The error to throw for a failed send: a message too large for the server never will fit. */
export function sendError(error: unknown): unknown {
  if (!/max_payload/i.test(messageOf(error))) return error;
  return new Rejected(413, "the message is larger than the server's max_payload", { cause: error });
}

/** Why the client's `request` rejected, as a status code and a text. */
export function noReply(subject: string, cause: unknown): { code: number; text: string } {
  // The older client says only "503".
  const why = messageOf(cause).replace(/^503$/, "no responders");
  const code = /^timeout$/i.test(why) ? 504 : /^'?permissions?[ _]violation/i.test(why) ? 403 : 503;
  return { code, text: `the request to ${subject} failed: ${why}` };
}

/** The error in a reply, if it is one. `sent` is the code as it came, which may be no number. */
export function errorReply(
  subject: string,
  headers: Incoming["headers"],
): { code: number; text: string; sent?: string | undefined } | undefined {
  const sent = readHeader(headers, "Nats-Service-Error-Code");
  const text = readHeader(headers, "Nats-Service-Error") ?? "";
  if (sent || text) return { code: /^\d+$/.test(sent ?? "") ? Number(sent) : 500, text, sent };
  if (readHeader(headers, DROP_REASON_HEADER) !== "duplicate") return undefined;
  return { code: 409, text: `${subject} has done this request already, and its reply is not kept` };
}
