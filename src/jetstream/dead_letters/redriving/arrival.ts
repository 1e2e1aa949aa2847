/** Whether a redriven message has reached a stream that did not itself confirm it. */

import type * as js from "@nats-io/jetstream";
import { ifFound } from "../../manager.ts";
import { patternFor } from "../../subject_mapping/subject_transform.ts";
import { headerOf } from "../dead_letter.ts";
import type { Hop } from "./route.ts";

/** A working link to a source carries a heartbeat every second or two. */
const MAX_SILENCE_MS = 5000;
const LONGEST_PAUSE_MS = 100;

/** A message that was published. Near the size limit it has no id, and `id` is `""`. */
export interface Copy {
  id: string;
  data: Uint8Array;
}

export function isCopy(stored: js.StoredMsg | null | undefined, { id, data }: Copy): boolean {
  if (!stored || headerOf(stored, "Nats-Msg-Id") !== id) return false;
  return id !== "" ||
    (stored.data.length === data.length && stored.data.every((byte, at) => byte === data[at]));
}

/** Whether the stream has copied all that its source has, by a link that was heard from lately. */
export async function hasCaughtUp(hop: Hop, withinMs = MAX_SILENCE_MS): Promise<boolean> {
  const { mirror, sources = mirror ? [mirror] : [] } = await hop.manager.streams.info(
    hop.config.name,
  );
  const links = sources.filter(({ name }) => name === hop.source?.name);
  return links.length > 0 && links.every(({ lag, error }) => lag === 0 && !error) &&
    links.some(({ active }) => active >= 0 && active <= withinMs * 1e6);
}

/** What to wait for. */
export interface Expected extends Copy {
  /** The stream's last sequence before the message was published. */
  after: number;
  /** Whether the link is sure to pass it on, if it works at all. */
  isNextInLine: boolean;
  publishedAt: number;
}

/** Whether the stream gets the message within `timeoutMs`. */
export async function arrives(hop: Hop, expected: Expected, timeoutMs: number): Promise<boolean> {
  const { manager: { streams }, config: { name, retention } } = hop;
  const wait = pollingFor(timeoutMs);
  const query = { seq: expected.after + 1, next_by_subj: patternFor(hop.storedAs) };
  do {
    for (let msg; (msg = await ifFound(streams.getMessage(name, query))); query.seq = msg.seq + 1) {
      if (isCopy(msg, expected)) return true;
    }
    // Such a stream removes a message at its ack, which may come before it can be looked at.
    if (retention !== "limits" && expected.isNextInLine) {
      const hasGrown = (await streams.info(name)).state.last_seq > expected.after;
      if (hasGrown && await hasCaughtUp(hop, performance.now() - expected.publishedAt)) {
        return true;
      }
    }
  } while (await wait());
  return false;
}

/** A function that pauses between two polls, longer each time. It gives false after `totalMs`. */
export function pollingFor(totalMs: number): () => Promise<boolean> {
  const end = performance.now() + totalMs;
  let pauseMs = 1;
  return async () => {
    if (performance.now() >= end) return false;
    await new Promise((resolve) => setTimeout(resolve, pauseMs));
    pauseMs = Math.min(2 * pauseMs, LONGEST_PAUSE_MS);
    return true;
  };
}
