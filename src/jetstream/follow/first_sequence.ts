/**
 * Turns `from` into a sequence. A consumer that starts at a sequence is right on every server,
 * whatever has been deleted. The other deliver policies are not, so they are only asked for advice.
 */

import type * as js from "@nats-io/jetstream";

/**
 * Where to start in a stream.
 * @internal
 */
export type From = "start" | "new" | "last" | "lastPerSubject" | number | Date;

/** Makes a consumer only to see where it would start, and how many messages it has. */
export type Probe = (start: Partial<js.ConsumerConfig>) => Promise<js.ConsumerInfo>;

/** The server counts nanoseconds in 64 bits, which end in the year 2262. */
const LATEST_MS = 9e12;

/** The settings of a consumer that starts at this sequence. */
export function startAt(sequence: number): Partial<js.ConsumerConfig> {
  return { deliver_policy: "by_start_sequence", opt_start_seq: sequence };
}

/**
 * The sequence to read from. For a `Date` it may be too early, and the reader skips by time.
 * `lastOnLeader` is 0 if the leader was not asked.
 */
export async function firstSequence(
  from: From,
  stream: js.StreamInfo,
  lastOnLeader: number,
  probe: Probe,
): Promise<number> {
  const { messages, last_seq } = stream.state;
  if (typeof from === "number") return from;
  if (from === "new" || messages === 0) return last_seq + 1;
  if (from === "start" || from === "lastPerSubject") return 1;
  const found = from === "last"
    ? lastOnLeader || await sequenceOfLast(stream.state, probe)
    : await sequenceAtTime(from, stream, probe);
  // The stream may have grown since it was described.
  return Math.min(found, last_seq + 1);
}

async function sequenceOfLast(state: js.StreamState, probe: Probe): Promise<number> {
  const { num_pending, delivered } = await probe({ deliver_policy: "last" });
  if (num_pending > 0 && delivered.stream_seq > 0) return delivered.stream_seq + 1;

  // The server finds nothing when the newest message has been deleted, so search for it.
  const hasAnyFrom = async (sequence: number) => (await probe(startAt(sequence))).num_pending > 0;
  let [low, high] = [state.first_seq, state.last_seq];
  if (!await hasAnyFrom(low)) return low;
  while (low < high) {
    const middle = Math.ceil((low + high) / 2);
    if (await hasAnyFrom(middle)) low = middle;
    else high = middle - 1;
  }
  return low;
}

async function sequenceAtTime(time: Date, stream: js.StreamInfo, probe: Probe): Promise<number> {
  const { messages, first_seq, last_seq } = stream.state;
  // Asked for a time in a memory stream with gaps, nats-server 2.10 skips messages and 2.9 crashes.
  if (stream.config.storage === "memory" && messages <= last_seq - first_seq) return first_seq;

  const { delivered } = await probe({
    deliver_policy: "by_start_time",
    opt_start_time: new Date(Math.min(Math.max(time.getTime(), 0), LATEST_MS)).toISOString(),
  });
  return delivered.stream_seq + 1;
}
