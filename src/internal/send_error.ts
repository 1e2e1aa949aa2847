/** What can go wrong with a send or a request. */

import { Rejected } from "../core/errors.ts";
import { messageOf } from "./text/show.ts";

/** JetStream's error codes for a message, or headers, that are too large for the stream. */
export const TOO_LARGE_FOR_STREAM: readonly unknown[] = [10054, 10097];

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
