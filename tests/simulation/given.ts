/** Scenarios that are written out, in place of being drawn. */

import type { FaultKind, Message, Scenario, Setup } from "./scenario.ts";

/** The messages of one key, published together. */
export function messagesOf(key: string, natures: Message["nature"][], atMs = 1000): Message[] {
  return natures.map((nature, number) => ({ id: key + number, key, atMs, nature }));
}

/** A fault strikes the first process and the first message, unless others are named. */
type ShortFault = readonly [
  FaultKind,
  atMs: number,
  forMs?: number,
  process?: number,
  messageId?: string,
];

export function given(
  setup: Partial<Setup>,
  messages: Message[],
  faults: ShortFault[] = [],
): Scenario {
  return {
    seed: 1,
    setup: {
      processes: 1,
      follower: false,
      steps: ["work"],
      concurrency: 8,
      keyed: true,
      ordered: undefined,
      parks: false,
      outage: undefined,
      attempts: 3,
      backoffMs: [50],
      prefetch: undefined,
      messagesInBytes: undefined,
      ackWaitMs: 2000,
      maxAckPending: 1000,
      maxDeliver: undefined,
      limits: {},
      duplicateWindowMs: 3_600_000,
      latencyMs: 1,
      workMs: 5,
      timeoutMs: 0,
      cpuMs: 0,
      postponesLate: false,
      limitMs: undefined,
      ...setup,
    },
    messages,
    faults: faults.map(([kind, atMs, forMs = 0, process = 0, id = messages[0].id]) => (
      { kind, atMs, forMs, process, message: messages.find((one) => one.id === id)! }
    )),
  };
}
