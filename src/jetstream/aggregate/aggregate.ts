import { MutableMsg, scopeOf } from "../../core/mutable_msg.ts";
import { isThenable } from "../../core/run_steps.ts";
import { throwIfAborted } from "../../core/scope.ts";
import { raceAbort } from "../../internal/async/abort.ts";
import type { Bucket } from "../../internal/connection.ts";
import { defineStep } from "../../internal/define_step.ts";
import { waitForNats } from "../../internal/nats_fault/waits.ts";
import { requireFunction, requireOptions } from "../../internal/options.ts";
import { runnerOf } from "../../internal/runner_facts.ts";
import { Entries } from "../../internal/store/entries.ts";
import { toJson } from "../../internal/store/json_value.ts";
import { checkKey, entryId, type KeyOption, requireName } from "../../internal/store/keys.ts";
import { testStores } from "../../internal/store/test_stores.ts";
import { messageOf } from "../../internal/text/show.ts";
import { savepointOf } from "../../internal/transaction/savepoint.ts";
import { noteAggregation } from "../../internal/transaction/transaction.ts";
import {
  endTransactionsWithoutRunner,
  inTransaction,
} from "../../internal/transaction/without_runner.ts";
import { type Ledger, ledgerOf, type Slot } from "./ledger.ts";
import type { Change } from "./running_state.ts";
import { setupCheck } from "./setup_check.ts";
import type { StateEntry } from "./state_entry.ts";

/** Options for {@linkcode aggregate}. */
export interface AggregateOptions<T = unknown, C = unknown> {
  /** A NATS KV bucket for the states. */
  store: Bucket;
  /** Keeps this step's states apart from those of others in the same `store`. */
  name: string;
  /** Whose state the message changes. Messages with the same one need the same key in `consume`. */
  key: KeyOption<T, C>;
}

/**
 * Keeps a state for each key in a bucket, as JSON, and makes the next state the value. Each message
 * counts once, and only if its pipeline succeeds or ends in `Dropped`. What a failed part or
 * attempt has counted is undone, even if the message goes on, and `fn` is then called again
 * for the parts that were counted after it. It needs `consume` with `ordered`.
 *
 * @example
 * ```ts
 * import { Pipeline } from "@msgpipe/msgpipe";
 * import { aggregate } from "@msgpipe/msgpipe/jetstream";
 * import { json } from "@msgpipe/msgpipe/steps";
 * import { testStore } from "@msgpipe/msgpipe/testing";
 *
 * new Pipeline(
 *   json<{ account: string; cents: number }>(),
 *   aggregate((sum, { cents }) => sum + cents, 0, { store: testStore(), name: "balance", key: ({ account }) => account }),
 * );
 * ```
 */
export function aggregate<T, S, C = unknown>(
  fn: (state: S, value: T, msg: MutableMsg<T, C>) => S | PromiseLike<S>,
  seed: S,
  options: AggregateOptions<T, C>,
): (msg: MutableMsg<T, C>) => Promise<MutableMsg<S>> {
  requireFunction("aggregate: the callback", fn);
  requireOptions("aggregate", options, ["store", "name", "key"]);
  const { store, name, key } = options as AggregateOptions;
  const entries = new Entries<StateEntry>("aggregate", store);
  requireName("aggregate", name);
  requireFunction("aggregate: key", key);
  let seedJson: string;
  try {
    seedJson = toJson("aggregate: the seed", seed);
  } catch (error) {
    throw new TypeError(messageOf(error));
  }

  const isTest = testStores.has(store);
  if (isTest) endTransactionsWithoutRunner();
  const checkSetup = setupCheck(store, name);

  function changeBy(msg: MutableMsg, ledger: Ledger, slot: Slot, id: string): Change {
    return async (json, scope) => {
      const { before } = slot.account ??= await waitForNats(scope, ledger.open(entries, id));
      throwIfAborted(scope);
      // Parsed again each time, so that a callback may edit its state, and then fail.
      const state = JSON.parse(json ?? JSON.stringify(before.state) ?? seedJson);
      const made = fn(state, msg.value as T, msg as MutableMsg<T, C>);
      const next = isThenable(made) ? await raceAbort(scope, Promise.resolve(made)) : made;
      return toJson("aggregate: the state", next);
    };
  }

  async function count(msg: MutableMsg): Promise<MutableMsg> {
    if (!runnerOf(msg)?.ordered && !isTest) {
      throw new TypeError(
        "aggregate needs consume with the ordered option, to count each message once: add " +
          "ordered: { store }. A test can give aggregate a testStore instead",
      );
    }
    const scope = scopeOf(msg);
    const ledger = ledgerOf(msg);
    const ownKey = checkKey("aggregate", await key(msg.value, msg), msg);
    checkSetup(msg, ownKey);
    noteAggregation(msg);
    const id = entryId(name, ownKey, "aggregate");
    const slot = ledger.slotOf(store, id);
    // Later steps edit the message, so a count is made again from a copy.
    const again = changeBy(new MutableMsg(msg), ledger, slot, id);
    const change = changeBy(msg, ledger, slot, id);
    msg.value = JSON.parse(await slot.state.count(scope, savepointOf(msg), change, again));
    return msg;
  }

  const body = isTest ? (msg: MutableMsg) => inTransaction(msg, count) : count;
  return defineStep("aggregate", body, { detail: name, needsOrdered: true });
}
