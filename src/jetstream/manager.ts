import { jetstreamManager } from "@nats-io/jetstream";
import type * as js from "@nats-io/jetstream";
import type { Connection } from "../internal/connection.ts";
import { requireThat } from "../internal/options.ts";
import { callToCreate } from "../internal/store/entries.ts";
import { show } from "../internal/text/show.ts";
import { apiPrefixOf } from "./ask_server.ts";
import { setupError } from "./setup_error.ts";
import { addStreamCall } from "./stream_calls.ts";

/** @internal */
export type JetStreamOptions = js.JetStreamOptions;

/** The client's JetStream manager. */
export function managerOf(
  nc: Connection,
  options: JetStreamOptions = {},
): Promise<js.JetStreamManager> {
  // The client reads this member, and would fail with a text that says nothing.
  if (!("options" in nc)) {
    throw new TypeError(
      "reading a stream needs a connection to a real nats-server, which testConnection() is not; " +
        "to test a pipeline without one, give testStoredMsg() to its transform()",
    );
  }
  // A copy, because the client edits its options. It may be typed for another nats-core.
  return jetstreamManager(nc as never, { ...options, checkAPI: false });
}

/** Where a consumer takes pull requests. */
export function pullSubjectOf(
  options: JetStreamOptions | undefined,
  stream: string,
  consumer: string,
): string {
  return `${apiPrefixOf(options)}.CONSUMER.MSG.NEXT.${stream}.${consumer}`;
}

/** The server's codes for a missing consumer, message and stream. */
const NOT_FOUND: unknown[] = [10014, 10037, 10059];

/** The result, or `undefined` if the server says that there is no such thing. */
export function ifFound<T>(request: Promise<T>): Promise<T | undefined> {
  return request.catch((error) => {
    if (NOT_FOUND.includes(error?.code)) return undefined;
    throw error;
  });
}

/** The stream's description. Throws, with the fix, if there is none. */
export async function requireStream(
  owner: string,
  manager: js.JetStreamManager,
  stream: string,
): Promise<js.StreamInfo> {
  requireThat(typeof stream === "string" && stream, `${owner}: stream`, "a stream's name", stream);
  const info = await ifFound(manager.streams.info(stream));
  if (info) return info;
  const call = stream.startsWith("KV_")
    ? callToCreate(stream.slice("KV_".length))
    : addStreamCall({ name: stream, subjects: [`${stream.toLowerCase()}.>`] });
  const fix = `create it with ${call}`;
  throw setupError("STREAM_NOT_FOUND", `${owner}: there is no stream ${show(stream)}; ${fix}`);
}
