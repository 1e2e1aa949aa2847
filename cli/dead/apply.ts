/** Does one thing to many dead letters, with progress, a rate and a clean stop. */

import { setTimeout as sleep } from "node:timers/promises";
import { InFlight } from "../../src/jetstream/dead_letters/in_flight.ts";
import { DamagedDeadLetter } from "../../src/jetstream/dead_letters/stored_dead_letter.ts";
import type { Arguments } from "../shared/arguments.ts";
import { describe } from "../shared/explain.ts";
import { EXIT } from "../shared/failure.ts";
import { stopSignal } from "../shared/signals.ts";
import {
  clearProgress,
  counted,
  log,
  outputClosed,
  print,
  printJson,
  showProgress,
} from "../shared/terminal.ts";
import type { Chosen } from "./selection.ts";
import { printLine } from "./views.ts";

/** What is done to each dead letter. */
interface Action {
  verb: string;
  past: string;
  /** The name of its count in JSON. */
  key: string;
  /** Dead letters a second. */
  rate?: number | undefined;
  /** For a dry run: throws if the dead letter would stay. */
  check?(deadLetter: Chosen): Promise<void>;
  /** The result is false if another run had done it. */
  apply(deadLetter: Chosen): Promise<boolean>;
}

/** Returns the exit code. */
export async function applyToAll(
  args: Arguments,
  deadLetters: AsyncIterable<Chosen>,
  action: Action,
): Promise<number> {
  const [dryRun, asJson] = [args.has("dry-run"), args.has("json")];
  const counts = { done: 0, already: 0, failed: 0 };
  const summary = () =>
    [
      `${dryRun ? `would ${action.verb}` : action.past} ${counted(counts.done, "letter")}`,
      ...counts.already ? [`another run had done ${counts.already}`] : [],
      ...counts.failed ? [`${counts.failed} ${dryRun ? "would stay" : "stayed"}`] : [],
    ].join("; ").replace(/^./, (first) => first.toUpperCase());

  async function handle(deadLetter: Chosen): Promise<void> {
    try {
      if (dryRun) {
        await action.check?.(deadLetter);
        await printLine(deadLetter, asJson);
        counts.done++;
      } else {
        const isOurs = await action.apply(deadLetter);
        counts[isOurs ? "done" : "already"]++;
        showProgress(summary);
      }
    } catch (error) {
      counts.failed++;
      log(`letter ${deadLetter.id} ${dryRun ? "would stay" : "stays"}: ${describe(error)}`);
    }
  }

  // To die between a send and its removal would leave a dead letter that a later run may send
  // again.
  const stop = stopSignal();
  const waitForTurn = pacer(dryRun ? undefined : action.rate);
  const inFlight = new InFlight();
  try {
    for await (const deadLetter of deadLetters) {
      await waitForTurn();
      if (stop.aborted || outputClosed.aborted) break;
      const bytes = deadLetter instanceof DamagedDeadLetter ? 0 : deadLetter.data.length;
      await (dryRun ? handle(deadLetter) : inFlight.add(handle(deadLetter), bytes));
    }
  } catch (error) {
    await inFlight.finish();
    if (counts.done > 0) log(`${summary()}, before this:`);
    throw error;
  }
  await inFlight.finish();
  clearProgress();
  const { done, ...rest } = counts;
  await (asJson ? printJson({ [action.key]: done, ...rest, dryRun }) : print(`${summary()}.`));
  return stop.aborted ? EXIT.interrupted : counts.failed ? EXIT.failed : EXIT.ok;
}

/** Timers fire late, so a run may catch up by this much. A longer stall leads to no burst. */
const CATCH_UP_MS = 20;

/** Returns a function that waits until the next call is due. */
function pacer(perSecond = Infinity): () => Promise<void> {
  let due: number | undefined;
  return async () => {
    const now = performance.now();
    due = due === undefined ? now : Math.max(due + 1000 / perSecond, now - CATCH_UP_MS);
    if (due > now) await sleep(due - now);
  };
}
