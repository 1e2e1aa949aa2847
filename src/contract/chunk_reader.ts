import type { Incoming, Msg } from "../core/client_types.ts";
import type { MutableMsg } from "../core/mutable_msg.ts";
import { then } from "../internal/async/then.ts";
import type { Connection } from "../internal/connection.ts";
import { CHUNK_HEADER, readHeader } from "../internal/headers.ts";
import { type CallError, cancelled, throwIfCancelled, transportError } from "./call_error.ts";
import { publishAckIn } from "./publish_ack.ts";
import { badReply, throwIfRefused } from "./reply.ts";
import { listen } from "./send.ts";
import { LINE_FEED, LINES_HEADER, PING_HEADER, STOP, WINDOW_CHUNKS } from "./wire.ts";

/** How often the caller says, unasked, how far it has read. */
const HEARTBEAT_MS = 2000;

/** A request for a streamed reply that is ready to be sent, and how to read that reply. */
export interface StreamRequest {
  msg: MutableMsg;
  timeoutMs: number;
  signal: AbortSignal | undefined;
  /** What the caller gets for a chunk. */
  read(chunk: Incoming): unknown;
}

/** The caller's side of a streamed reply. Nothing is sent until the first chunk is asked for. */
export async function* readChunks(
  nc: Connection,
  prepare: () => Promise<StreamRequest>,
): AsyncGenerator<unknown, void> {
  const { msg, timeoutMs, signal, read } = await prepare();
  const { subject } = msg;
  const unread: Incoming[] = [];
  let [received, taken] = [0, 0];
  /** The numbers of the unread chunks after which the service wants to hear from us. */
  const pinged = new Set<number>();
  /** Where the service listens, from its first message that says so until its last. */
  let service: string | undefined;
  /** What follows the unread chunks: `true` if the reply is whole. */
  let ending: true | CallError | undefined;
  let wake: (() => void) | undefined;
  let inbox: ReturnType<typeof listen> | undefined;

  function tell(text: string): void {
    try {
      if (service) nc.publish(service, text);
    } catch { /* The connection is closing, which ends the inbox too. */ }
  }

  function end(how: true | CallError): void {
    ending ??= how;
    clearInterval(heartbeat);
    tell(STOP);
    service = undefined;
    inbox?.unsubscribe();
    wake?.();
  }

  function fail(cause: unknown): void {
    if (!ending) end(transportError(subject, cause));
  }

  function receive(reply: Msg): void {
    const { headers, data } = reply;
    if (headers?.code === 503) return fail("no responders");
    if (publishAckIn(reply)) return;
    const isPing = readHeader(headers, PING_HEADER);
    if (isPing) service = reply.reply;
    const number = readHeader(headers, CHUNK_HEADER);
    const isNext = number === `${received + 1}`;
    // An error has no number if it has details, or came before the service began to stream.
    if (!number || (isNext && !data.length)) throwIfRefused(subject, reply);
    if (!isNext) throw badReply(subject, `chunk ${received + 1} is missing`);
    if (data.length) {
      const chunks = readHeader(headers, LINES_HEADER)
        ? linesOf(data).map((data) => ({ subject, data }))
        : [reply];
      if (unread.length + chunks.length > WINDOW_CHUNKS) {
        throw badReply(subject, "it sends too far ahead");
      }
      unread.push(...chunks);
      received += chunks.length;
      if (isPing) pinged.add(received);
      wake?.();
    } else if (isPing) {
      // Answered at once too, since a browser slows down the timers of a hidden tab.
      tell(`${taken}`);
    } else {
      service = undefined;
      end(true);
    }
  }

  const cancel = () => end(cancelled(signal!));
  // On a slow link, the service's pings wait behind its chunks, and it would think us gone.
  const heartbeat = setInterval(() => tell(`${taken}`), HEARTBEAT_MS);
  try {
    throwIfCancelled(signal);
    signal?.addEventListener("abort", cancel);
    inbox = listen(nc, msg, receive, fail);
    while (true) {
      if (!unread.length && !ending) {
        const timer = setTimeout(fail, timeoutMs, "timeout");
        await new Promise<void>((resolve) => wake = resolve);
        wake = undefined;
        clearTimeout(timer);
      }
      throwIfCancelled(signal);
      const chunk = unread.shift();
      if (!chunk) break;
      // An `incoming` step may take a while, and nothing is yielded after an abort.
      yield then(read(chunk), (value) => (throwIfCancelled(signal), value));
      if (pinged.delete(++taken)) tell(`${taken}`);
    }
    if (ending !== true) throw ending;
  } catch (cause) {
    throw signal?.aborted ? cancelled(signal) : transportError(subject, cause);
  } finally {
    signal?.removeEventListener("abort", cancel);
    end(true);
  }
}

function linesOf(data: Uint8Array): Uint8Array[] {
  const lines = [];
  let start = 0;
  for (let end; (end = data.indexOf(LINE_FEED, start)) >= 0; start = end + 1) {
    lines.push(data.subarray(start, end));
  }
  return [...lines, data.subarray(start)];
}
