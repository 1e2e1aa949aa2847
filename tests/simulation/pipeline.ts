/** The user's side of a simulated worker: its pipeline, whose work does what each message's nature says. */

import type { NatsConnection } from "@nats-io/nats-core";
import { type MutableMsg, Pipeline, Postponed, Rejected } from "@msgpipe/msgpipe";
import { persist } from "@msgpipe/msgpipe/jetstream";
import { batch, tap } from "@msgpipe/msgpipe/steps";
import { Unreachable } from "./dependency.ts";
import type { Account } from "./ledger.ts";
import type { World } from "./world.ts";

export const MAX_WORK_MS = 20_000;
export const BATCH_SIZE = 8;
const SLOW_MS = 8000;

/** What a pipeline needs of the process that runs it. */
export interface Host {
  name: string;
  /** How often it has been frozen. */
  freezes: number;
  crash(): void;
  /** So many runs are under way. */
  isRunning(count: number): void;
}

export const keyOf = (msg: Pick<MutableMsg, "subject">) => msg.subject.split(".")[2];

/** Waits. With a signal, an abort ends that with its reason. */
function sleep(ms: number, signal?: AbortSignal): Promise<void> {
  return new Promise((resolve, reject) => {
    signal?.throwIfAborted();
    if (ms < Infinity) setTimeout(resolve, ms);
    signal?.addEventListener("abort", () => reject(signal.reason));
  });
}

export function pipelineOf(world: World, host: Host, nc: NatsConnection) {
  const { ledger, checks, dependency, scenario: { setup } } = world;
  const accountOf = (msg: MutableMsg) => ledger.accountOf(msg.string());
  const running = new Set<MutableMsg>();
  const freezesAtStart = new WeakMap<AbortSignal, number>();

  function start(msg: MutableMsg): void {
    ledger.log(`${host.name} runs ${accountOf(msg).message.id}`);
    freezesAtStart.set(msg.signal, host.freezes);
    checks.started(accountOf(msg));
  }

  /** What happens before the dependency is called. */
  async function prepare(msg: MutableMsg): Promise<void> {
    const { message: { nature }, runs } = accountOf(msg);
    if (nature === "crashes its process") {
      host.crash();
      await sleep(Infinity);
    }
    if (nature === "is always postponed") throw new Postponed(5000);
    if (nature === "is postponed once" && runs === 1) throw new Postponed(3000);
    if (nature === "hangs once" && runs === 1) await sleep(Infinity, msg.signal);
    if (nature === "is slow") await sleep(SLOW_MS, msg.signal);
  }

  function refusalOf({ message: { nature }, runs }: Account): Error | undefined {
    if (nature === "is rejected") return new Rejected(400, "the message is invalid");
    if (nature === "always fails") return new Error("the message breaks a constraint");
    if (nature === "fails once" && runs === 1) return new Error("a deadlock");
  }

  /** One call to the dependency. It cannot be aborted, and writes all of the messages or none. */
  async function write(msgs: MutableMsg[]): Promise<void> {
    if (msgs.some((msg) => dependency.isDownFor(keyOf(msg)))) {
      await sleep(setup.timeoutMs, msgs.length === 1 ? msgs[0].signal : undefined);
      throw new Unreachable();
    }
    if (setup.workMs > 0) await sleep(setup.workMs);
    const refusal = msgs.map((msg) => refusalOf(accountOf(msg))).find(Boolean);
    if (refusal) throw refusal;
    for (const msg of msgs) {
      ledger.log(`${host.name} writes ${accountOf(msg).message.id}`);
      checks.wrote(accountOf(msg), freezesAtStart.get(msg.signal) !== host.freezes);
    }
  }

  /** Counts the runs that are in `work`, and their failures. */
  async function watched(msgs: MutableMsg[], work: () => Promise<void>): Promise<void> {
    for (const msg of msgs) running.add(msg);
    host.isRunning([...running].filter(({ signal }) => !signal.aborted).length);
    try {
      await work();
    } catch (error) {
      if (!(error instanceof Postponed)) { for (const msg of msgs) accountOf(msg).workFailures++; }
      throw error;
    } finally {
      for (const msg of msgs) running.delete(msg);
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
  };
  const all = [tap((_, msg) => start(msg)), ...setup.steps.flatMap((name) => steps[name]())];
  return new Pipeline(...all as ((msg: MutableMsg) => Promise<MutableMsg>)[]);
}
