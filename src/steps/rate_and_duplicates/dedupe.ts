import type { Incoming, Msg } from "../../core/client_types.ts";
import { Dropped, Rejected } from "../../core/errors.ts";
import { type MutableMsg, scopeOf } from "../../core/mutable_msg.ts";
import { rootOf, type Scope, throwIfAborted } from "../../core/scope.ts";
import { SCOPE } from "../../core/state.ts";
import type { ContextOf } from "../../core/step_flow.ts";
import type { PipelineFn, ValueOf } from "../../core/types.ts";
import { raceAbort, sleep, unlessAborted } from "../../internal/async/abort.ts";
import type { Bucket } from "../../internal/connection.ts";
import { type Call, defineWrapper } from "../../internal/define_step.ts";
import { Duplicate } from "../../internal/error_reply.ts";
import { peekHeaders, readHeader } from "../../internal/headers.ts";
import { waitForTurn } from "../../internal/nats_fault/waits.ts";
import { isExactNumber } from "../../internal/numbers.ts";
import {
  requireCount,
  requireDelay,
  requireFunction,
  requireOptions,
  requireThat,
} from "../../internal/options.ts";
import { type StepPath, stepPathOf } from "../../internal/step_path/step_path.ts";
import type { Callback } from "../../internal/step_types.ts";
import { entryId, requireName } from "../../internal/store/keys.ts";
import { aggregationsIn } from "../../internal/transaction/transaction.ts";
import { kvClaimer } from "./dedupe_kv.ts";
import { memoryClaimer } from "./dedupe_memory.ts";
import { keysOf, PendingMark, waitOrGiveWay } from "./pending_mark.ts";

/** Options for {@linkcode dedupe}. */
export interface DedupeOptions<T = unknown, C = unknown> {
  /**
   * Returns the message's key. A message with no key always runs.
   *
   * The default is the `Nats-Msg-Id` header together with the step path, so each part of an `each`
   * and each branch of a `broadcast` has its own key. A `dedupe` that is called from a callback has
   * no step path there, so do not share one between callbacks. A key of your own is used as it is.
   */
  key?: Callback<T, string | number | undefined | PromiseLike<string | number | undefined>, C>;
  /**
   * How long a key is remembered, in milliseconds.
   * @default 120000
   */
  ttlMs?: number;
  /**
   * How many keys are kept in memory, when there is no `store`. The oldest go first.
   * @default 100000
   */
  maxKeys?: number;
  /**
   * A NATS KV bucket, to share keys between processes. It needs `name`.
   * Give it a `ttl` no shorter than `ttlMs`, which is what bounds it. A running step renews a
   * lease, so the machines' clocks must agree to well within `leaseMs`. If the final mark cannot be
   * written, the message still succeeds, and a duplicate may run.
   */
  store?: Bucket;
  /** Keeps this step's keys apart from those of others in the same `store`. */
  name?: string;
  /**
   * How long a key in `store` stays locked after its process has crashed, in milliseconds.
   * @default 10000
   */
  leaseMs?: number;
}

/** The work that has a key in this process. */
interface Holder {
  scope: Scope;
  /** Resolves when its step has ended. */
  ended: Promise<unknown>;
  /** Set if it keeps the key after that, until its message's states are written. */
  mark?: PendingMark;
}

/** How often a message that waits for a pending mark looks whether it should give way. */
const RECHECK_MS = 50;

/** By bucket, the holder of each key. Steps that share a bucket and a name share their keys. */
const holdersIn = /* @__PURE__ */ new WeakMap<Bucket, Map<string, Holder>>();

/**
 * Runs the step once for each key, and throws `Dropped` for duplicates. A key is marked only when
 * the step has succeeded, and a duplicate that comes sooner waits for the outcome. Put all the
 * remaining work inside it. To skip one step on a retry and go on with the rest, use `once`.
 *
 * Around `aggregate`, a key is marked only when the message has been counted.
 *
 * @example
 * ```ts
 * import { Pipeline } from "@msgpipe/msgpipe";
 * import { dedupe, json, tap } from "@msgpipe/msgpipe/steps";
 *
 * new Pipeline(
 *   json<{ id: string }>(),
 *   dedupe(tap((order) => console.log(order)), { key: (order) => order.id }),
 * );
 * ```
 */
export function dedupe<I extends Msg = MutableMsg, O extends Incoming = I>(
  step: PipelineFn<I, O>,
  options: DedupeOptions<ValueOf<I>, ContextOf<I>> = {},
): (msg: I) => Promise<O> {
  requireOptions("dedupe", options, ["key", "ttlMs", "maxKeys", "store", "name", "leaseMs"]);
  const { key, ttlMs = 120_000, maxKeys = 100_000, store, name = "", leaseMs = 10_000 } =
    options as DedupeOptions;
  if (key !== undefined) requireFunction("dedupe: key", key);
  requireCount("dedupe: ttlMs", ttlMs);
  requireCount("dedupe: maxKeys", maxKeys);
  requireDelay("dedupe: leaseMs", leaseMs);
  const isShared = store !== undefined;
  const claim = isShared ? kvClaimer(store, ttlMs, leaseMs) : memoryClaimer(ttlMs, maxKeys);
  if (isShared) requireName("dedupe", options.name);
  const running = (store && holdersIn.get(store)) ?? new Map<string, Holder>();
  if (store) holdersIn.set(store, running);
  const identity = store ? name : running;

  async function idOf(msg: MutableMsg): Promise<string | undefined> {
    const own = key ? await key(msg.value, msg) : readHeader(peekHeaders(msg), "Nats-Msg-Id");
    if (own === undefined || own === null || own === "") return undefined;
    requireThat(typeof own !== "object", "dedupe: a key", "text or a number", own);
    if (typeof own === "number" && !isExactNumber(own)) {
      throw new Rejected(400, `a key must be a number below 2^53, or text, not ${own}`);
    }
    return entryId(name, `${own}`, key ? "" : whereIn(stepPathOf(msg)));
  }

  /** Which part the message is, such as `p3`. Where these keys are used a second time, `p3#2`. */
  function whereIn(stepPath: StepPath): string {
    const parts = stepPath.long.match(/p\d+/g)?.join("") ?? "";
    const earlier = stepPath.passDedupes(identity, [{ identity, depth: 0 }])
      .filter((use) => use.identity === identity && use.depth === stepPath.depth);
    return earlier.length > 0 ? `${parts}#${earlier.length + 1}` : parts;
  }

  async function runClaimed(id: string, call: Call, msg: MutableMsg): Promise<MutableMsg> {
    const scope = scopeOf(msg);
    const claimed = await claim(id, scope);
    if (!claimed) throw new Duplicate("duplicate");
    const aggregations = aggregationsIn(scope);
    let outcome = "failed";
    try {
      throwIfAborted(scope);
      const result = await raceAbort(scope, Promise.resolve(call(msg)));
      outcome = "ok";
      return result;
    } catch (error) {
      if (error instanceof Dropped) outcome = "dropped";
      throw error;
    } finally {
      const hasAggregated = aggregationsIn(scope) > aggregations;
      // `aggregate` counts a message that is dropped too, so its duplicates must not run.
      if (hasAggregated && outcome !== "failed") {
        running.get(id)!.mark = new PendingMark(msg, claimed, () => running.delete(id));
      } else await claimed.settle(outcome === "ok");
    }
  }

  const info = { flow: "wrap", dedupes: key ? undefined : identity } as const;
  return defineWrapper("dedupe", info, [{ step }], ([call]) => async (msg) => {
    const id = await idOf(msg);
    throwIfAborted(msg[SCOPE]);
    if (id === undefined) return call(msg);
    const scope = scopeOf(msg);
    for (let earlier; (earlier = running.get(id));) {
      if (earlier.mark?.standsFor(msg)) throw new Duplicate("duplicate");
      const { mark, ended, scope: holder } = earlier;
      // One that holds keys itself must look again, since the holder may come to wait for those.
      const looksAgain = mark || keysOf(rootOf(scope)) > 0;
      await waitOrGiveWay(scope, holder, () => {
        const done = mark?.settled ?? ended;
        const changed = looksAgain ? Promise.race([done, sleep(scope, RECHECK_MS)]) : done;
        return waitForTurn(scope, unlessAborted(scope, changed), holder);
      });
    }
    const result = runClaimed(id, call, msg);
    const forget = () => holder.mark || running.delete(id);
    const holder: Holder = { scope, ended: result.then(forget, forget) };
    running.set(id, holder);
    return result;
  });
}
