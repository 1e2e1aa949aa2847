import { Rejected } from "../core/errors.ts";
import { messageOf } from "./text/show.ts";

/** The error to throw for a failed send: a message too large for the server never will fit. */
export function sendError(error: unknown): unknown {
  if (!/max_payload/i.test(messageOf(error))) return error;
  return new Rejected(413, "the message is larger than the server's max_payload", { cause: error });
}
