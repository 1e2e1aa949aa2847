import { Rejected } from "../../core/errors.ts";
import { type MutableMsg, scopeOf } from "../../core/mutable_msg.ts";
import { runSteps } from "../../core/run_steps.ts";
import { rootOf, type Scope, throwIfAborted } from "../../core/scope.ts";
import type { SameValue } from "../../core/step_flow.ts";
import { raceAbort, unlessAborted } from "../../internal/async/abort.ts";
import type { Bucket } from "../../internal/connection.ts";
import { defineStep } from "../../internal/define_step.ts";
import { waitForNats, waitForTurn } from "../../internal/nats_fault/waits.ts";
import {
  requireDelay,
  requireFunction,
  requireOptions,
  requireThat,
  warn,
} from "../../internal/options.ts";
import { runOf } from "../../internal/runner_facts.ts";
import type { Callback } from "../../internal/step_types.ts";
import { Entries } from "../../internal/store/entries.ts";
import { type AsJson, toJson } from "../../internal/store/json_value.ts";
import { checkKey, entryId, entryKey, type KeyOption } from "../../internal/store/keys.ts";
import { aggregationsIn } from "../../internal/transaction/transaction.ts";
import { Lease, type LeaseEntry, takeLease } from "./lease.ts";

/** Options for {@linkcode once}. */
export interface OnceOptions<T = unknown, C = unknown> {
  /** A NATS KV bucket for the results. Its TTL says how long they last. */
  store: Bucket;
  /** Returns the key that identifies the work, such as an order's id. */
  key: KeyOption<T, C>;
  /**
   * How long a key stays locked after a crash or an abandoned call, in milliseconds.
   * @default 10000
   */
  leaseMs?: number;
}

/** How many results are kept in memory while the store does not take them. The oldest go first. */
const MAX_UNWRITTEN = 10_000;
const REWRITE_MS = 100;

/**
 * Calls `fn` once for each key, and sets `context[name]` to its result. The first success is stored
 * as JSON, and later runs get that and go on. A failure is not kept. A crash between the call and
 * the write repeats the call, so pass the key on to the other system as its idempotency key.
 *
 * @example
 * ```ts
 * import { Pipeline } from "@msgpipe/msgpipe";
 * import { json, map, once } from "@msgpipe/msgpipe/steps";
 * import { testStore } from "@msgpipe/msgpipe/testing";
 *
 * new Pipeline(
 *   json<{ id: string }>(),
 *   once("charge", (order) => ({ receipt: `r-${order.id}` }), {
 *     store: testStore(),
 *     key: (order) => order.id,
 *   }),
 *   map((_, msg) => msg.context.charge.receipt),
 * );
 * ```
 */
export function once<Name extends string, T, R, C = unknown>(
  name: Name,
  fn: Callback<T, R, C>,
  options: OnceOptions<T, C>,
): (
  msg: MutableMsg<T, C>,
) => Promise<MutableMsg<T, { [Key in Name]: AsJson<Awaited<R>> }> & SameValue> {
  const isName = typeof name === "string" && name !== "" && name !== "__proto__";
  requireThat(isName, "once: name", "the name of an entry", name);
  requireFunction("once: the callback", fn);
  requireOptions("once", options, ["store", "key", "leaseMs"]);
  const { store, key: keyOf, leaseMs = 10_000 } = options as OnceOptions;
  requireFunction("once: key", keyOf);
  requireDelay("once: leaseMs", leaseMs);
  const entries = new Entries<LeaseEntry>("once", store);

  /** By key, the run that others in this process wait for. It gives nothing if it fails. */
  const running = new Map<string, { scope: Scope; ended: Promise<LeaseEntry | void> }>();
  const unwritten = new Map<string, { lease: Lease; done: LeaseEntry }>();
  /** By message, over all its local retries, the keys for which `fn` has yet to end. */
  const calling = new WeakMap<object, Set<string>>();
  let hasWarned = false;

  async function resultFor(key: string, msg: MutableMsg): Promise<LeaseEntry> {
    const scope = scopeOf(msg);
    const earlier = unwritten.get(key);
    if (earlier) {
      return unlessAborted(scope, waitForNats(scope, keep(key, earlier.lease, earlier.done)));
    }
    const lease = await takeLease(
      entries,
      key,
      leaseMs,
      scope,
      { isOwnWork: calling.get(ownerOf(msg))?.has(key) },
    );
    if (!(lease instanceof Lease)) return lease;
    try {
      // A call that is given up on may still succeed, and its result is then kept.
      return await raceAbort(scope, call(key, lease, msg));
    } finally {
      lease.stopRenewing();
    }
  }

  async function call(key: string, lease: Lease, msg: MutableMsg): Promise<LeaseEntry> {
    const keys = calling.get(ownerOf(msg)) ?? new Set();
    calling.set(ownerOf(msg), keys.add(key));
    const aggregations = aggregationsIn(scopeOf(msg));
    let result;
    try {
      throwIfAborted(scopeOf(msg));
      result = await (fn as Callback<unknown, unknown>)(msg.value, msg);
    } catch (error) {
      keys.delete(key);
      await lease.release();
      throw error;
    }
    keys.delete(key);
    if (aggregationsIn(scopeOf(msg)) > aggregations && !hasWarned) {
      hasWarned = true;
      warn(
        `once ${name}: its callback runs aggregate, so a message that fails later is not counted ` +
          "when it comes again; make aggregate a step of its own, after once",
      );
    }
    return waitForNats(scopeOf(msg), keep(key, lease, doneWith(result)));
  }

  /**
   * Stores a success. To lose it would repeat the call, so this tries for as long as a lease lasts.
   */
  async function keep(
    key: string,
    lease: Lease,
    done: LeaseEntry,
  ): Promise<LeaseEntry> {
    for (const giveUpAt = performance.now() + leaseMs;;) {
      try {
        const stands = await lease.finish(done);
        unwritten.delete(key);
        return stands;
      } catch (error) {
        if (error instanceof Rejected && !done.unkept) {
          done = doneWithout(error);
          continue;
        }
        unwritten.set(key, { lease, done });
        if (unwritten.size > MAX_UNWRITTEN) unwritten.delete(unwritten.keys().next().value!);
        if (performance.now() > giveUpAt) throw error;
      }
      await new Promise((resolve) => setTimeout(resolve, REWRITE_MS));
    }
  }

  async function provide(msg: MutableMsg): Promise<MutableMsg> {
    const own = checkKey("once", await keyOf(msg.value, msg), msg);
    const key = await entryKey(entryId(name, own, "once"));
    const scope = scopeOf(msg);
    throwIfAborted(scope);
    let done: LeaseEntry | void = undefined;
    for (let earlier; !done && (earlier = running.get(key));) {
      done = await waitForTurn(scope, unlessAborted(scope, earlier.ended), earlier.scope);
    }
    if (!done) {
      const result = resultFor(key, msg);
      const forget = () => void running.delete(key);
      running.set(key, { scope, ended: result.then((entry) => (forget(), entry), forget) });
      done = await result;
    }
    if (done.unkept) {
      const text = `${done.unkept.message}. The call for ${name} has succeeded, and is not made ` +
        `again unless you delete the bucket's entry ${key}`;
      throw new Rejected(done.unkept.code, text);
    }
    // A copy, so that runs which shared a call share no object.
    msg.context[name] = done.result && JSON.parse(JSON.stringify(done.result));
    return msg;
  }

  // A failure is reported at this inner step, so that it names the entry.
  const steps = [defineStep(`once ${name}`, provide)];
  return defineStep("once", (msg) => runSteps(steps, msg), { detail: name });
}

/** Stands for the message, and stays the same over its local retries. */
function ownerOf(msg: MutableMsg): object {
  return runOf(msg)?.delivery ?? rootOf(scopeOf(msg));
}

function doneWith(result: unknown): LeaseEntry {
  if (result === undefined) return { state: "done" };
  try {
    return { state: "done", result: JSON.parse(toJson("once: the result", result)) };
  } catch (error) {
    return doneWithout(error as Rejected);
  }
}

/** The work is done although its result cannot be kept, so it must not be done again. */
function doneWithout({ code, message }: Rejected): LeaseEntry {
  return { state: "done", unkept: { code, message: message.slice(0, 120) } };
}
