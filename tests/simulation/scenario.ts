/** What a seed draws: the options, the pipeline, the load and the faults. */

import { Random } from "./random.ts";

/** Messages arrive and faults begin within this time. */
export const ACTIVE_MS = 150_000;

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
  /** Which of its options `outage` is given. */
  outage: { isDown?: boolean; scope?: boolean; store?: boolean } | undefined;
  attempts: number;
  backoffMs: number;
  prefetch: number | undefined;
  /** How many messages fit in `maxPendingBytes`, if it is set. */
  messagesInBytes: number | undefined;
  ackWaitMs: number;
  maxAckPending: number;
  /** The source stream's. */
  limits: { max_msgs?: number; max_msgs_per_subject?: number; max_age?: number };
  /** The output stream's. */
  duplicateWindowMs: number;
  /** The time of each direction of a link, of one run, and of a call to a dependency that is down. */
  latencyMs: number;
  workMs: number;
  timeoutMs: number;
  /** Whether a message that is always postponed works first, and then waits only for the backoff. */
  postponesLate: boolean;
  /** If set, each step that waits for NATS is inside a `timeout` of this length. */
  limitMs: number | undefined;
}

const ODD_NATURES = [
  "fails once",
  "always fails",
  "is rejected",
  "is postponed once",
  "is always postponed",
  "is slow",
  "hangs once",
  "crashes its process",
] as const;

export interface Message {
  /** Its key and its number within the key: `a0` and `a1` are the first two of key `a`. */
  id: string;
  key: string;
  atMs: number;
  nature: "is healthy" | typeof ODD_NATURES[number];
}

const FAULT_KINDS = [
  "kill",
  "freeze",
  "clean stop",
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
  "lost confirmations",
  "message deleted",
  "key purged",
  "consumer deleted",
  "consumer made anew",
  "consumer changed",
  "stream made anew",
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

export function draw(seed: number): Scenario {
  const random = new Random(seed);
  const setup = drawSetup(random);
  const messages = drawMessages(random);
  return { seed, setup, messages, faults: drawFaults(random, setup, messages) };
}

function drawSetup(random: Random): Setup {
  const steps = random.oneOf<Setup["steps"]>([
    ["work"],
    ["work", "persist"],
    ["work", "persist"],
    ["persist", "work"],
    ["batch"],
    ["once", "work"],
    ["aggregate", "work"],
  ]);
  const ordered = { partitions: random.oneOf([0, 2, 4]), leaseMs: random.oneOf([3000, 10_000]) };
  const outage = {
    isDown: random.chance(0.6),
    scope: random.chance(0.4),
    store: random.chance(0.5),
  };
  return {
    processes: random.oneOf([1, 1, 1, 2, 2, 3]),
    follower: random.chance(0.25),
    steps,
    concurrency: random.oneOf(steps.includes("batch") ? [8, 32] : [1, 2, 8, 32]),
    keyed: random.chance(0.7),
    ordered: random.chance(0.35) || steps.includes("aggregate") ? ordered : undefined,
    outage: random.chance(0.55) ? outage : undefined,
    attempts: random.oneOf([2, 3, 5, 5, Infinity]),
    backoffMs: random.oneOf([50, 500, 2000]),
    prefetch: random.oneOf([undefined, undefined, 0, 20]),
    messagesInBytes: random.oneOf([undefined, undefined, undefined, 2, 10]),
    ackWaitMs: random.oneOf([2000, 5000, 30_000]),
    maxAckPending: random.oneOf([1000, 1000, 1000, 20]),
    limits: random.oneOf([
      {},
      {},
      {},
      { max_msgs: 30 },
      { max_msgs_per_subject: 2 },
      { max_age: 20e9 },
    ]),
    duplicateWindowMs: random.oneOf([3_600_000, 3_600_000, 5000]),
    latencyMs: random.oneOf([1, 2, 20]),
    workMs: random.oneOf([0, 5, 150]),
    timeoutMs: random.oneOf([0, 300, 3000]),
    postponesLate: random.chance(0.3),
    limitMs: random.oneOf([undefined, undefined, 400, 3000]),
  };
}

/** A few bursts. Each seed has its own few natures, so that rare ones meet and others stay away. */
function drawMessages(random: Random): Message[] {
  const keys = [..."abcdefghijklmnopqrstuvwxyz"].slice(0, random.oneOf([1, 3, 8, 26]));
  const natures = random.someOf(ODD_NATURES, 0.25);
  const oddShare = random.oneOf([0.02, 0.1]);
  const times: number[] = [];
  for (let left = random.between(80, 120); left > 0;) {
    const [size, gapMs] = [Math.min(left, random.between(1, 60)), random.oneOf([0, 10, 300])];
    const from = random.between(0, ACTIVE_MS - size * gapMs);
    for (let n = 0; n < size; n++, left--) times.push(from + n * gapMs);
  }
  const counts: Record<string, number> = {};
  return times.sort((a, b) => a - b).map((atMs) => {
    const key = random.oneOf(keys);
    counts[key] ??= 0;
    const isOdd = natures.length > 0 && random.chance(oddShare);
    return {
      id: key + counts[key]++,
      key,
      atMs,
      nature: isOdd ? random.oneOf(natures) : "is healthy",
    };
  });
}

/** Faults begin near a message or near another fault, because an idle worker is hard to break. */
function drawFaults(random: Random, setup: Setup, messages: Message[]): Fault[] {
  const kinds = Array.from({ length: random.between(1, 4) }, () => random.oneOf(FAULT_KINDS));
  const faults: Fault[] = [];
  for (let count = random.between(0, 8); count > 0; count--) {
    const message = random.oneOf(messages);
    const near = faults.length > 0 && random.chance(0.5) ? random.oneOf(faults) : message;
    const spreadMs = random.oneOf([30, 500, 5000]);
    faults.push({
      kind: random.oneOf(kinds),
      atMs: Math.max(0, near.atMs + random.between(-spreadMs, 2 * spreadMs)),
      forMs: random.between(1, random.oneOf([500, 5000, 15_000, 40_000])),
      process: random.between(0, setup.processes - (setup.follower ? 0 : 1)),
      message,
    });
  }
  return faults.sort((a, b) => a.atMs - b.atMs);
}

/** Whether the scenario has a fault of one of the kinds. */
export function has({ faults }: Scenario, ...kinds: FaultKind[]): boolean {
  return faults.some(({ kind }) => kinds.includes(kind));
}

/** Keys belong to three tenants. */
export function tenantOf(key: string): string {
  return `tenant ${key.charCodeAt(0) % 3}`;
}
