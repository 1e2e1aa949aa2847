/** Telling a stream's confirmation from a service's answer. Both come to a request's inbox. */

import type { Msg } from "../core/client_types.ts";

/** What a stream answers when it has stored a message, or has refused to. */
export interface Confirmation {
  stream?: string;
  seq?: number;
  domain?: string;
  error?: { code: number; err_code: number; description: string };
}

/** Whether the value has the shape of one. */
export function isConfirmation(value: unknown): value is Confirmation {
  const { stream, seq, error } = (value ?? {}) as Confirmation;
  return !!(error?.err_code || (stream && seq));
}

/** The reply as a confirmation, if a stream could have sent it. */
export function confirmationIn(reply: Msg): Confirmation | undefined {
  try {
    const text = reply.headers ? "" : reply.string();
    const value = /^{"(?:stream|error)"/.test(text) && JSON.parse(text);
    if (isConfirmation(value)) return value;
  } catch { /* It is no JSON, so it is no stream's. */ }
}
