/** Tells a stream's publish ack from a service's reply. Both come to a request's inbox. */

import type { Msg } from "../core/client_types.ts";

/** What a stream answers when it has stored a message, or has refused to. */
export interface PublishAck {
  stream?: string;
  seq?: number;
  domain?: string;
  error?: { code: number; err_code: number; description: string };
}

/** Whether the value has the shape of one. */
export function isPublishAck(value: unknown): value is PublishAck {
  const { stream, seq, error } = (value ?? {}) as PublishAck;
  return !!(error?.err_code || (stream && seq));
}

/** The reply as a publish ack, if a stream could have sent it. */
export function publishAckIn(reply: Msg): PublishAck | undefined {
  try {
    const text = reply.headers ? "" : reply.string();
    const value = /^{"(?:stream|error)"/.test(text) && JSON.parse(text);
    if (isPublishAck(value)) return value;
  } catch { /* It is not JSON, so no stream sent it. */ }
}
