/** The user's side of a simulated worker: its pipeline, whose work does what each message's nature says. */

import type { KV } from "@nats-io/kv";
import type { NatsConnection } from "@nats-io/nats-core";
import { type MutableMsg, Pipeline, Postponed, Rejected } from "@msgpipe/msgpipe";
import { aggregate, persist } from "@msgpipe/msgpipe/jetstream";
import { batch, once, tap, timeout } from "@msgpipe/msgpipe/steps";
import { Unreachable } from "./dependency.ts";
import type { Account } from "./ledger.ts";
import type { Process } from "./process.ts";

const BATCH_SIZE = 8;
const SLOW_MS = 8000;

export const keyOf = (msg: Pick<MutableMsg, "subject">) => msg.subject.split(".")[2];
export const payloadOf = (msg: MutableMsg) =>
  new TextDecoder().decode(msg.source!.data.subarray(0, 8));

/** Waits. With a signal, an abort ends that with its reason. */
function sleep(ms: number, signal?: AbortSignal): Promise<void> {
  return new Promise((resolve, reject) => {
    signal?.throwIfAborted();
    if (ms < Infinity) setTimeout(resolve, ms);
    signal?.addEventListener("abort", () => reject(signal.reason));
  });
}

export function pipelineOf(process: Process, nc: NatsConnection, store: KV) {
  const { ledger, checks, dependency, scenario: { setup } } = process.world;
  const accountOf = (msg: MutableMsg) => ledger.accountOf(payloadOf(msg));
  const idOf = (msg: MutableMsg) => accountOf(msg).message.id;
  const freezesAtStart = new WeakMap<AbortSignal, number>();

  const life = process.lives;
  /** A process that crashes in the middle of an event must do no more in that event. */
  const isAlive = () => process.lives === life;

  function start(msg: MutableMsg): Promise<void> | void {
    if (!isAlive()) return sleep(Infinity);
    ledger.log(`${process.name} runs ${idOf(msg)}`);
    freezesAtStart.set(msg.signal, process.freezes);
    checks.started(accountOf(msg));
  }

  /** What happens before the dependency is called. */
  async function prepare(msg: MutableMsg): Promise<void> {
    const { message: { nature }, runs } = accountOf(msg);
    if (nature === "crashes its process") {
      ledger.log(`${process.name} crashes`);
      process.kill();
      await sleep(Infinity);
    }
    if (nature === "is always postponed") {
      if (setup.postponesLate) await sleep(setup.workMs);
      throw new Postponed(setup.postponesLate ? setup.backoffMs : 5000);
    }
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
    if (!isAlive()) await sleep(Infinity);
    const refusal = msgs.map((msg) => refusalOf(accountOf(msg))).find(Boolean);
    if (refusal) throw refusal;
    for (const msg of msgs) {
      ledger.log(`${process.name} writes ${idOf(msg)}`);
      checks.wrote(accountOf(msg), freezesAtStart.get(msg.signal) !== process.freezes);
    }
  }

  /** Counts the runs that are in `work`, and their failures. */
  async function watched(msgs: MutableMsg[], work: () => Promise<void>): Promise<void> {
    if (!isAlive()) await sleep(Infinity);
    for (const msg of msgs) process.working.set(msg, accountOf(msg));
    const wanted = [...process.working.keys()].filter(({ signal }) => !signal.aborted);
    if (process.runner) checks.holds(wanted.length, process.runner.stats);
    try {
      await work();
    } catch (error) {
      if (!(error instanceof Postponed)) { for (const msg of msgs) accountOf(msg).workFailures++; }
      throw error;
    } finally {
      for (const msg of msgs) process.working.delete(msg);
    }
  }

  function effect(_: unknown, msg: MutableMsg): string | Promise<void> {
    if (!isAlive()) return sleep(Infinity);
    ledger.log(`${process.name} makes the call for ${idOf(msg)}`);
    checks.effected(accountOf(msg));
    return idOf(msg);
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
    aggregate: () => [
      aggregate((ids, _, msg) => [...ids, idOf(msg)], [] as string[], {
        store,
        name: "ids",
        key: (_, msg) => keyOf(msg),
      }),
    ],
  };
  const all = setup.steps.flatMap((name) => {
    const made = steps[name]() as ((msg: MutableMsg) => Promise<MutableMsg>)[];
    const isLimited = setup.limitMs && name !== "work" && name !== "batch";
    return isLimited ? timeout(made[0], setup.limitMs!) : made;
  });
  return new Pipeline(...[tap((_, msg) => start(msg)), ...all] as typeof all);
}
