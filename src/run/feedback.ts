/** Notices a runner that sends its outputs to a subject that it reads. */

import type { RunnerContext } from "../internal/runner_facts.ts";
import { overlaps } from "../internal/subjects.ts";
import { show } from "../internal/text/show.ts";

/** What a runner reads. */
export interface Reading {
  /** The runner's connection. Another one may lead to other servers, or to another account. */
  nc: unknown;
  /** The subjects that can reach it. */
  subjects: readonly string[];
  /** Whether a message that is published to one of those subjects does reach it. */
  receives?(subject: string): boolean;
  /** How to read less. */
  fix: string;
  report(error: Error): void;
}

/**
 * Makes the runner's check of each send. It reports the first that comes back, and refuses
 * nothing, because some loops are meant.
 */
export function feedbackCheck(owner: string, reading: Reading): RunnerContext["noteSend"] {
  // Comparing the text before the first wildcard spares most sends the splitting of `overlaps`.
  let patterns = reading.subjects.map((pattern) => ({ pattern, start: pattern.split(/[*>]/)[0] }));
  return (nc, subject) => {
    for (const { pattern, start } of patterns) {
      if (nc !== reading.nc || !subject.startsWith(start) || !overlaps(pattern, subject)) continue;
      if (reading.receives?.(subject) === false) return;
      patterns = [];
      const text = `${owner} receives what its own pipeline sends to ${show(subject)}, so one ` +
        `message may go round for ever; unless that is meant, ${reading.fix}, or send elsewhere`;
      return reading.report(Object.assign(new Error(text), { code: "FEEDBACK_LOOP" }));
    }
  };
}
