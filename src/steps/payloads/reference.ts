/** What `offload` leaves in place of a payload: a stored format that `docs/formats.md` describes. */

import { Rejected } from "../../core/errors.ts";
import { toBytes } from "../../internal/text/bytes.ts";
import { decodeText } from "../../internal/text/decode.ts";

/** The part of a NATS object store that is used here. */
export interface ObjectStore {
  /** Describes an object. */
  info(
    name: string,
  ): Promise<{ deleted: boolean; digest: string; mtime: string; nuid: string } | null>;
  /** Begins to read one. */
  get(name: string): Promise<
    {
      info: { size: number; nuid: string };
      data: ReadableStream<Uint8Array>;
      error: Promise<unknown>;
    } | null
  >;
  /** Writes one. */
  putBlob(meta: { name: string }, data: Uint8Array): Promise<unknown>;
  /** Says how long objects last, in nanoseconds. */
  status(): Promise<{ ttl: number }>;
}

export interface Reference {
  /** In hexadecimal. It is the object's name too. */
  sha256: string;
  bytes: number;
}

const START = `{"msgpipe-object":`;
const MAX_REFERENCE_BYTES = 1024;

export function writeReference({ sha256, bytes }: Reference): Uint8Array {
  return toBytes(`${START}1,"sha256":"${sha256}","bytes":${bytes}}`);
}

/** Whether the payload starts as a reference does. */
export function isReference(data: Uint8Array): boolean {
  for (let at = 0; at < START.length; at++) if (data[at] !== START.charCodeAt(at)) return false;
  return true;
}

export function readReference(data: Uint8Array): Reference {
  try {
    const { "msgpipe-object": version, sha256, bytes } = JSON.parse(
      decodeText(data.subarray(0, MAX_REFERENCE_BYTES)),
    );
    const isDigest = typeof sha256 === "string" && /^[\da-f]{64}$/.test(sha256);
    if (version === 1 && isDigest && Number.isSafeInteger(bytes) && bytes >= 0) {
      return { sha256, bytes };
    }
  } catch { /* refused below */ }
  throw new Rejected(400, "restore: the payload starts as a reference, but is none of version 1");
}
