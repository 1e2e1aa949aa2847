/** The user's side of a simulated worker: its pipeline, whose work does what each message's nature says. */

import type { KV } from "@nats-io/kv";
import type { NatsConnection } from "@nats-io/nats-core";
import { Dropped, type MutableMsg, Pipeline, Postponed, Rejected } from "@msgpipe/msgpipe";
import { aggregate, persist } from "@msgpipe/msgpipe/jetstream";
import { batch, once, tap, timeout } from "@msgpipe/msgpipe/steps";
import { Unreachable } from "./dependency.ts";
import { type Account, type Ending, Run } from "./ledger.ts";
import type { Process } from "./process.ts";

const BATCH_SIZE = 8;
const SLOW_MS = 8000;
/** Longer than the shorter leases and values of `ack_wait`. */
const BLOCK_MS = 6000;

/** The error of a message that is at fault. */
class BadMessage extends Error {}

export const keyOf = (msg: Pick<MutableMsg, "subject">) => msg.subject.split(".")[2];
const payloadOf = (msg: MutableMsg) => new TextDecoder().decode(msg.source!.data.subarray(0, 8));

/** Waits. With a signal, an abort ends that with its reason. */
function sleep(ms: number, signal?: AbortSignal): Promise<void> {
  return new Promise((resolve, reject) => {
    signal?.throwIfAborted();
    if (ms < Infinity) setTimeout(resolve, ms);
    signal?.addEventListener("abort", () => reject(signal.reason));
  });
}

function endingOf(error: Error, isInWork: boolean): Ending {
  if (error instanceof Rejected) return "rejected";
  if (error instanceof Unreachable) return "dependency down";
  const isOverdue = isInWork && error.message.includes("maxWorkMs");
  return error instanceof BadMessage || isOverdue ? "failed" : "NATS failed";
}

/** Returns the pipeline, and the function that must hear of each failure. */
export function pipelineOf(process: Process, nc: NatsConnection, store: KV) {
  const { ledger, checks, dependency, disruptions, clock, setup } = process.environment;
  const accountOf = (msg: MutableMsg) => ledger.accountOf(payloadOf(msg));
  const idOf = (msg: MutableMsg) => accountOf(msg).message.id;
  const runsBySignal = new WeakMap<AbortSignal, Run>();
  const runOf = (msg: MutableMsg) => runsBySignal.get(msg.signal)!;
  const latestRuns = new Map<Account, Run>();
  const firstRuns = new WeakSet<Run>();
  /** The runs that are in the user's own work, and not in a step that waits for NATS. */
  const inWork = new Set<Run>();

  const life = process.lives;
  let hasCrashed = false;
  /** A process that crashes in the middle of an event must do no more in that event. */
  const isAlive = () => process.lives === life && !hasCrashed;

  function start(msg: MutableMsg): Promise<void> | void {
    if (!isAlive()) return sleep(Infinity);
    const account = accountOf(msg);
    const run = new Run(account, process, msg.signal);
    if (account.runs.length === 0 && !latestRuns.has(account)) firstRuns.add(run);
    runsBySignal.set(msg.signal, run);
    latestRuns.set(account, run);
    const { state, outage, scopesDown = Number(!!outage) } = process.runner?.stats ?? {};
    process.observe(() => {
      ledger.log(`${process.name} runs ${account.message.id}`);
      run.startedAt = clock.now;
      if (state === "paused") ledger.fail("run while paused", `${process.name} is paused`);
      checks.delivery.started(run);
      checks.retries.started(run);
      checks.probes.started(run, scopesDown);
      account.runs.push(run);
      process.runs.add(run);
    });
    clock.block(setup.cpuMs);
    if (account.message.nature !== "blocks the event loop once" || !firstRuns.has(run)) return;
    process.observe(() => {
      ledger.log(`${process.name} blocks its event loop`);
      disruptions.note("contact", BLOCK_MS);
      for (const one of process.runs) one.wasFrozen = true;
    });
    clock.block(BLOCK_MS);
  }

  function end(run: Run, ending: Ending): void {
    if (!isAlive()) return;
    process.observe(() => {
      // What follows the last step, such as the commit of `aggregate`, may still fail the run.
      if (!run.ending || run.ending === "ok") process.endRun(run, ending);
    });
  }

  function failed(error: Error, msg: MutableMsg): void {
    if (!isAlive()) return;
    const run = latestRuns.get(accountOf(msg));
    process.observe(() => ledger.log(`${process.name} fails ${idOf(msg)}: ${error.message}`));
    if (run) end(run, endingOf(error, inWork.has(run)));
  }

  function postpone(run: Run, ms: number): never {
    if (!run.signal.aborted) run.postponedMs = ms;
    end(run, "postponed");
    throw new Postponed(ms);
  }

  /** What happens before the dependency is called. */
  async function prepare(msg: MutableMsg): Promise<void> {
    const run = runOf(msg);
    const { nature } = run.account.message;
    if (nature === "crashes its process") {
      hasCrashed = true;
      process.observe(() => {
        ledger.log(`${process.name} crashes`);
        process.kill(undefined, "poison");
      });
      await sleep(Infinity);
    }
    if (nature === "is dropped") {
      end(run, "dropped");
      throw new Dropped("the message is of no interest");
    }
    if (nature === "is always postponed") {
      if (setup.postponesLate) await sleep(setup.workMs);
      postpone(run, setup.postponesLate ? setup.backoffMs[0] : 5000);
    }
    if (nature === "is postponed once" && firstRuns.has(run)) postpone(run, 7000);
    if (nature === "hangs once" && firstRuns.has(run)) await sleep(Infinity, msg.signal);
    if (nature === "is slow") await sleep(SLOW_MS, msg.signal);
  }

  function refusalOf(run: Run): Error | undefined {
    const { nature } = run.account.message;
    if (nature === "is rejected") return new Rejected(400, "the message is invalid");
    if (nature === "always fails") return new BadMessage("the message breaks a constraint");
    if (nature === "fails once" && firstRuns.has(run)) return new BadMessage("a deadlock");
  }

  /** One call to the dependency. It cannot be aborted, and writes all of the messages or none. */
  async function write(msgs: MutableMsg[]): Promise<void> {
    if (msgs.some((msg) => dependency.isDownFor(keyOf(msg)))) {
      await sleep(setup.timeoutMs, msgs.length === 1 ? msgs[0].signal : undefined);
      throw new Unreachable();
    }
    if (setup.workMs > 0) await sleep(setup.workMs);
    if (!isAlive()) await sleep(Infinity);
    const runs = msgs.map(runOf);
    const refusal = runs.map(refusalOf).find(Boolean);
    if (refusal) throw refusal;
    process.observe(() => {
      for (const run of runs) {
        ledger.log(`${process.name} writes ${run.account.message.id}`);
        checks.delivery.wrote(run);
        checks.retries.wrote(run);
      }
    });
  }

  /** Counts the runs that are in the user's own work. */
  async function watched(msgs: MutableMsg[], work: () => Promise<void>): Promise<void> {
    if (!isAlive()) await sleep(Infinity);
    const runs = msgs.map(runOf);
    for (const run of runs) inWork.add(run);
    const wanted = [...inWork].filter(({ signal }) => !signal.aborted);
    if (process.runner) checks.delivery.holds(wanted.length, process.runner.stats);
    try {
      await work();
    } finally {
      for (const run of runs) inWork.delete(run);
    }
  }

  function effect(_: unknown, msg: MutableMsg): string | Promise<void> {
    if (!isAlive()) return sleep(Infinity);
    process.observe(() => {
      ledger.log(`${process.name} makes the call for ${idOf(msg)}`);
      checks.delivery.effected(accountOf(msg));
    });
    return idOf(msg);
  }

  const counting = aggregate((ids, _, msg) => [...ids, idOf(msg)], [] as string[], {
    store,
    name: "ids",
    key: (_, msg) => keyOf(msg),
  });

  /** `aggregate` drops a message that it has counted already, and `onError` does not hear of that. */
  async function count(msg: MutableMsg): Promise<unknown> {
    const run = latestRuns.get(accountOf(msg))!;
    try {
      return await counting(msg);
    } catch (error) {
      if (error instanceof Dropped) end(run, "ok");
      throw error;
    }
  }

  const prepared = tap((_, msg) => watched([msg], () => prepare(msg)));
  const steps = {
    work: () => [prepared, tap((_, msg) => watched([msg], () => write([msg])))],
    batch: () => [
      prepared,
      batch((msgs) => watched(msgs, () => write(msgs)), { size: BATCH_SIZE }),
    ],
    persist: () => [persist(nc, "out.all")],
    once: () => [once("call", effect, { store, key: (_, msg) => idOf(msg) })],
    aggregate: () => [count],
  };
  const all = setup.steps.flatMap((name) => {
    const made = steps[name]() as ((msg: MutableMsg) => Promise<MutableMsg>)[];
    const isLimited = setup.limitMs && name !== "work" && name !== "batch";
    return isLimited ? timeout(made[0], setup.limitMs!) : made;
  });
  const [first, last] = [tap((_, msg) => start(msg)), tap((_, msg) => end(runOf(msg), "ok"))];
  return { pipeline: new Pipeline(...[first, ...all, last] as typeof all), failed };
}
