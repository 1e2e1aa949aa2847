/** What a simulated run consists of: the options, the pipeline, the load and the faults. */

export interface Setup {
  /** How many workers there are, and whether one more process follows the stream. */
  processes: number;
  follower: boolean;
  /** `work` is the step that needs the dependency, and `batch` does its work for several at once. */
  steps: ("work" | "batch" | "persist" | "once" | "aggregate")[];
  concurrency: number;
  /** Whether the runner has a `key`. */
  keyed: boolean;
  /** With 0 partitions, one process works and the others stand by. */
  ordered: { partitions: number; leaseMs: number } | undefined;
  /** Whether `ordered` has `park`. */
  parks: boolean;
  /** Which of its options `outage` is given. */
  outage: { isDown?: boolean; scope?: boolean; store?: boolean } | undefined;
  attempts: number;
  /** The waits never get shorter, and the last one repeats. */
  backoffMs: number[];
  prefetch: number | undefined;
  /** How many messages fit in `maxPendingBytes`, if it is set. */
  messagesInBytes: number | undefined;
  ackWaitMs: number;
  maxAckPending: number;
  maxDeliver: number | undefined;
  /** The source stream's. */
  limits: { max_msgs?: number; max_msgs_per_subject?: number; max_age?: number };
  /** The output stream's. */
  duplicateWindowMs: number;
  /** The time of each direction of a link, of one run, and of a call to a dependency that is down. */
  latencyMs: number;
  workMs: number;
  timeoutMs: number;
  /** How long each run blocks the event loop. */
  cpuMs: number;
  /** Whether a message that is always postponed works first, and then waits only for the backoff. */
  postponesLate: boolean;
  /** If set, each step that waits for NATS is inside a `timeout` of this length. */
  limitMs: number | undefined;
}

export const ODD_NATURES = [
  "fails once",
  "always fails",
  "is rejected",
  "is dropped",
  "is postponed once",
  "is always postponed",
  "is slow",
  "hangs once",
  "blocks the event loop once",
  "crashes its process",
] as const;

export interface Message {
  /** Its key and its number within the key: `a0` and `a1` are the first two of key `a`. */
  id: string;
  key: string;
  atMs: number;
  nature: "is healthy" | typeof ODD_NATURES[number];
}

export const FAULT_KINDS = [
  "kill",
  "freeze",
  "clean stop",
  "rolling deploy",
  "pause",
  "wall clock forward",
  "wall clock back",
  "slow link",
  "cut link",
  "half-open link",
  "half-open link, then cut",
  "server restart",
  "lost leaf link",
  "election",
  "lost publish acks",
  "lost delivery",
  "lost ack",
  "stale bucket replica",
  "dead letters refused",
  "parking refused",
  "redrive",
  "message deleted",
  "key purged",
  "consumer deleted",
  "consumer recreated",
  "consumer changed",
  "stream recreated",
  "partition count changed",
  "dependency down",
  "dependency flaps",
  "dependency down for a tenant",
] as const;

export type FaultKind = typeof FAULT_KINDS[number];

export interface Fault {
  kind: FaultKind;
  atMs: number;
  forMs: number;
  /** The process, and the message, key or tenant, that it strikes if it strikes only one. */
  process: number;
  message: Message;
}

export interface Scenario {
  /** It also seeds `Math.random`, for jitter and ids. */
  seed: number;
  setup: Setup;
  messages: Message[];
  faults: Fault[];
}

/** The wait after so many failed attempts. */
export function backoffAfter({ backoffMs }: Setup, attempts: number): number {
  return backoffMs[Math.max(1, Math.min(attempts, backoffMs.length)) - 1];
}

/** Whether the worker keeps a failed message and retries it locally. If not, the server does. */
export function retriesLocally({ ordered, outage }: Setup): boolean {
  return !!(ordered || outage);
}

export function hasBucket({ ordered, outage }: Setup): boolean {
  return !!(ordered || outage?.store);
}

/** Keys belong to three tenants. */
export function tenantOf(key: string): string {
  return `tenant ${key.charCodeAt(0) % 3}`;
}
