/** Makes a scenario from a seed. */

import { Random } from "./random.ts";
import {
  type Fault,
  FAULT_KINDS,
  type FaultKind,
  type Message,
  ODD_NATURES,
  type Scenario,
  type Setup,
} from "./scenario.ts";

/** CI runs the seeds from 1 to this. */
export const CI_SEEDS = 600;

/** Messages arrive within this time. */
const ACTIVE_MS = 150_000;
const HOUR_MS = 3_600_000;

/**
 * A kind of scenario. When everything is drawn by itself, the conditions that one mechanism needs
 * seldom meet, so most themes fix some of them and leave the rest to chance.
 */
interface Theme {
  /** Its share of the seeds, in percent. */
  percent: number;
  /** A seed takes up to four of these kinds. */
  faults: readonly FaultKind[];
  natures?: readonly Message["nature"][];
  setup?(random: Random): Partial<Setup>;
}

const orderedOf = (random: Random, partitions = [0, 2, 4]): Setup["ordered"] => (
  { partitions: random.oneOf(partitions), leaseMs: random.oneOf([3000, 10_000]) }
);

/** No limit holds a message back or removes it. */
const ROOMY = { messagesInBytes: undefined, maxAckPending: 1000, limits: {} };

/** A change of the partition count is made while the system is healthy. */
const UNPLANNED = FAULT_KINDS.filter((kind) => kind !== "partition count changed");

const THEMES: Record<string, Theme> = {
  "anything": {
    percent: 37,
    faults: UNPLANNED,
  },
  "NATS is unreachable while steps need it": {
    percent: 3,
    faults: ["lost leaf link", "election", "lost publish acks", "server restart"],
    setup: (random) => ({
      outage: { ...outageOf(random), isDown: true },
      steps: ["work", "persist"],
      attempts: 2,
      workMs: 150,
    }),
  },
  "deploys": {
    percent: 13,
    faults: ["clean stop", "rolling deploy"],
    natures: ["always fails", "fails once", "is postponed once", "is slow"],
    setup: (random) => ({
      ...ROOMY,
      ...random.chance(0.4) && { ordered: orderedOf(random), processes: 2, latencyMs: 20 },
      backoffMs: random.oneOf([[500], [1000, 10_000, 20_000]]),
    }),
  },
  "handovers while acks lag behind the work": {
    percent: 3,
    faults: ["rolling deploy"],
    natures: [],
    setup: (random) => ({
      ...ROOMY,
      ordered: orderedOf(random, [0]),
      steps: ["work"],
      keyed: false,
      prefetch: 20,
      latencyMs: 20,
      workMs: 0,
      cpuMs: 0,
    }),
  },
  "outages": {
    percent: 8,
    faults: ["dependency down", "dependency down", "dependency down for a tenant", "clean stop"],
    setup: (random) => ({ outage: outageOf(random) }),
  },
  "losses under ordered": {
    percent: 10,
    faults: ["lost delivery", "lost ack", "half-open link", "cut link", "freeze", "kill"],
    natures: ["fails once", "is slow"],
    setup: (random) => ({ ordered: orderedOf(random), processes: 2 }),
  },
  "dead letters": {
    percent: 6,
    faults: ["dead letters refused", "redrive", "kill"],
    natures: ["always fails", "is rejected"],
  },
  "crashes": {
    percent: 4,
    faults: ["clean stop"],
    natures: ["crashes its process", "is slow"],
    setup: (random) => ({
      processes: 2,
      attempts: random.oneOf([2, 3]),
      ackWaitMs: random.oneOf([2000, 5000]),
    }),
  },
  "a new partition count": {
    percent: 5,
    faults: ["partition count changed", "partition count changed", "redrive", "clean stop"],
    natures: ["is rejected", "is slow", "is postponed once"],
    setup: (random) => ({ ordered: orderedOf(random, [2, 4]), keyed: true }),
  },
  "parking": {
    percent: 10,
    faults: [...UNPLANNED, "kill", "clean stop", "rolling deploy", "parking refused"],
    natures: ["always fails", "is postponed once", "is always postponed", "is rejected"],
    setup: (random) => ({
      ordered: orderedOf(random, [0, 0, 2]),
      keyed: true,
      parks: true,
      maxAckPending: random.oneOf([4, 8, 20]),
      backoffMs: random.oneOf([[500], [1000, 10_000]]),
    }),
  },
  // An hour of simulated time costs as much as twenty other seeds.
  "a backoff of an hour": {
    percent: 1,
    faults: ["rolling deploy", "clean stop", "kill"],
    natures: ["always fails"],
    setup: () => ({
      ...ROOMY,
      processes: 1,
      follower: false,
      steps: ["work"],
      attempts: 3,
      backoffMs: [1000, HOUR_MS],
      ackWaitMs: 30_000,
    }),
  },
};

export function draw(seed: number): Scenario {
  const random = new Random(seed);
  const theme = random.oneOf(
    Object.values(THEMES).flatMap((one) => Array<Theme>(one.percent).fill(one)),
  );
  const setup = { ...drawSetup(random), ...theme.setup?.(random) };
  setup.parks &&= !!setup.ordered && setup.keyed;
  // `consume` refuses a `max_deliver` under `ordered`, and one with less room than this.
  if (!setup.ordered && setup.attempts < Infinity && random.chance(0.2)) {
    setup.maxDeliver = setup.attempts + random.oneOf([4, 8]);
  }
  const messages = drawMessages(random, setup, theme);
  return { seed, setup, messages, faults: drawFaults(random, setup, messages, theme) };
}

function outageOf(random: Random): Setup["outage"] {
  return { isDown: random.chance(0.6), scope: random.chance(0.4), store: random.chance(0.5) };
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
  return {
    processes: random.oneOf([1, 1, 1, 2, 2, 3]),
    follower: random.chance(0.2),
    steps,
    concurrency: random.oneOf(steps.includes("batch") ? [8, 32] : [1, 2, 8, 32]),
    keyed: random.chance(0.7),
    ordered: random.chance(0.25) || steps.includes("aggregate") ? orderedOf(random) : undefined,
    parks: random.chance(0.25),
    outage: random.chance(0.5) ? outageOf(random) : undefined,
    attempts: random.oneOf([2, 3, 5, 5, Infinity]),
    backoffMs: random.oneOf([[50], [500], [2000], [100, 1000, 6000]]),
    prefetch: random.oneOf([undefined, undefined, 0, 20]),
    messagesInBytes: random.oneOf([undefined, undefined, undefined, 2, 10]),
    ackWaitMs: random.oneOf([2000, 5000, 30_000]),
    maxAckPending: random.oneOf([1000, 1000, 1000, 20]),
    maxDeliver: undefined,
    limits: random.oneOf([
      {},
      {},
      {},
      { max_msgs: 30 },
      { max_msgs_per_subject: 2 },
      { max_age: 20e9 },
    ]),
    duplicateWindowMs: random.oneOf([24 * HOUR_MS, 24 * HOUR_MS, 5000]),
    latencyMs: random.oneOf([1, 2, 20]),
    workMs: random.oneOf([0, 5, 150]),
    timeoutMs: random.oneOf([0, 300, 3000]),
    cpuMs: random.oneOf([0, 0, 0, 10, 100]),
    postponesLate: random.chance(0.3),
    limitMs: random.oneOf([undefined, undefined, 400, 3000]),
  };
}

const waitsForHours = ({ backoffMs }: Setup) => backoffMs.at(-1)! >= HOUR_MS;

/** A few bursts. Each seed has its own few natures, so that rare ones meet and others stay away. */
function drawMessages(random: Random, setup: Setup, theme: Theme): Message[] {
  const keys = [..."abcdefghijklmnopqrstuvwxyz"].slice(0, random.oneOf([1, 3, 8, 26]));
  const natures = theme.natures ?? random.someOf(ODD_NATURES, 0.22);
  const oddShare = random.oneOf([0.02, 0.1]);
  const times: number[] = [];
  for (let left = random.between(80, 120); left > 0;) {
    const [size, gapMs] = [Math.min(left, random.between(1, 60)), random.oneOf([0, 10, 300])];
    const from = random.between(0, ACTIVE_MS - size * gapMs);
    for (let n = 0; n < size; n++, left--) times.push(from + n * gapMs);
  }
  const counts: Record<string, number> = {};
  let oddLeft = natures.length === 0 ? 0 : waitsForHours(setup) ? 1 : Infinity;
  return times.sort((a, b) => a - b).map((atMs) => {
    const key = random.oneOf(keys);
    counts[key] ??= 0;
    const isOdd = random.chance(oddShare) && oddLeft-- > 0;
    return {
      id: key + counts[key]++,
      key,
      atMs,
      nature: isOdd ? random.oneOf(natures) : "is healthy",
    };
  });
}

/** Faults begin near a message or near another fault, because an idle worker is hard to break. */
function drawFaults(random: Random, setup: Setup, messages: Message[], theme: Theme): Fault[] {
  const kinds = Array.from({ length: random.between(1, 4) }, () => random.oneOf(theme.faults));
  const odd = messages.filter(({ nature }) => nature !== "is healthy");
  const faults: Fault[] = [];
  for (let count = random.between(0, 8); count > 0; count--) {
    const message = random.oneOf(odd.length > 0 && random.chance(0.4) ? odd : messages);
    const near = faults.length > 0 && random.chance(0.4) ? random.oneOf(faults) : message;
    const spreadMs = random.oneOf([30, 500, waitsForHours(setup) ? HOUR_MS / 4 : 5000]);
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
