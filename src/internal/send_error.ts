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

/** Says of one of our own errors that NATS, and not the message, may be at fault. */
export interface NatsFault {
  /** False if NATS was in reach and refused, as when a stream is full or does not exist. */
  isOutOfReach(): Promise<boolean>;
}

const natsFaults = /* @__PURE__ */ new WeakMap<object, NatsFault>();
const MAX_CAUSES = 8;

export function blameNats(error: Error, isOutOfReach: () => boolean | Promise<boolean>): Error {
  natsFaults.set(error, { isOutOfReach: () => Promise.resolve(isOutOfReach()) });
  return error;
}

/** The error and its causes, outermost first. */
function chainOf(error: unknown): Record<string, unknown>[] {
  const chain = [];
  for (let one = error; one instanceof Error && chain.length < MAX_CAUSES; one = one.cause) {
    chain.push(one as unknown as Record<string, unknown>);
  }
  return chain;
}

/** What `blameNats` has said of the error, or of one of its causes. */
export function natsFaultOf(error: unknown): NatsFault | undefined {
  return chainOf(error).map((one) => natsFaults.get(one)).find(Boolean);
}

/** The server's code for "JetStream system temporarily unavailable". */
export const UNAVAILABLE = 10008;

export function hasNoResponders(error: unknown): boolean {
  return chainOf(error).some(({ name }) => name === "NoResponders");
}

/** Whether the client's call to JetStream got no answer, or only the one that it is not ready. */
export function isUnanswered(error: unknown): boolean {
  return hasNoResponders(error) ||
    chainOf(error).some(({ name, code }) => name === "TimeoutError" || code === UNAVAILABLE);
}
