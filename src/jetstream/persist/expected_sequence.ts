import type { MsgHdrs } from "../../core/client_types.ts";
import type { Connection } from "../../internal/connection.ts";
import { readHeader } from "../../internal/headers.ts";
import { decodeText } from "../../internal/text/decode.ts";
import type { JetStreamOptions } from "../manager.ts";
import { askServer } from "./ask_server.ts";

/**
 * Whether it was this very message that took the sequence which it expected. From 2.12 the server
 * checks the sequence before the id, so it refuses a redelivery that it should call a duplicate.
 */
export async function isStoredAlready(
  nc: Connection,
  options: JetStreamOptions,
  stream: string,
  subject: string,
  headers: MsgHdrs | undefined,
): Promise<boolean> {
  const id = readHeader(headers, "Nats-Msg-Id");
  const inStream = readHeader(headers, "Nats-Expected-Last-Sequence");
  const expected = inStream ?? readHeader(headers, "Nats-Expected-Last-Subject-Sequence");
  if (!id || !expected) return false;
  const next = { seq: Number(expected) + 1, next_by_subj: inStream ? undefined : subject };
  const { message } = await askServer<{ message: { hdrs?: string } }>(
    nc,
    options,
    `STREAM.MSG.GET.${stream}`,
    next,
  );
  const block = Uint8Array.from(atob(message.hdrs ?? ""), (char) => char.charCodeAt(0));
  return decodeText(block).includes(`\r\nNats-Msg-Id: ${id}\r\n`);
}
