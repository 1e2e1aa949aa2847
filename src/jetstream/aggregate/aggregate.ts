import { type MutableMsg, scopeOf } from "../../core/mutable_msg.ts";
import { throwIfAborted } from "../../core/scope.ts";
import { raceAbort } from "../../internal/async/abort.ts";
import type { Bucket } from "../../internal/connection.ts";
import { defineStep } from "../../internal/define_step.ts";
import { requireFunction, requireOptions } from "../../internal/options.ts";
import { placeOf } from "../../internal/place/place.ts";
import { runnerOf } from "../../internal/runner_facts.ts";
import { Entries } from "../../internal/store/entries.ts";
import { toJson } from "../../internal/store/json_value.ts";
import { checkKey, entryId, type KeyOption, requireName } from "../../internal/store/keys.ts";
import { testStores } from "../../internal/store/test_stores.ts";
import { messageOf } from "../../internal/text/show.ts";
import { type Account, ledgerOf } from "./ledger.ts";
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
 * counts once, and only if its pipeline succeeds or ends in `Dropped`. It needs `consume` with
 * `ordered`.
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

  /** Counts the message, unless an earlier attempt of `retry` has counted it at this place. */
  async function count(account: Account, msg: MutableMsg, place: string): Promise<string> {
    if (account.results.has(place)) return account.results.get(place)!;
    const scope = scopeOf(msg);
    throwIfAborted(scope);
    // Parsed anew each time, so that a callback may edit its state, and then fail.
    const state = JSON.parse(account.next ?? JSON.stringify(account.before.state) ?? seedJson);
    const made = Promise.resolve(fn(state, msg.value as T, msg as MutableMsg<T, C>));
    account.next = toJson("aggregate: the state", await raceAbort(scope, made));
    account.results.set(place, account.next);
    return account.next;
  }

  return defineStep("aggregate", async (msg) => {
    if (!runnerOf(msg)?.ordered && !testStores.has(store)) {
      throw new TypeError(
        "aggregate needs consume with the ordered option, to count each message once; " +
          "a test can give it a testStore",
      );
    }
    const id = entryId(name, checkKey("aggregate", await key(msg.value, msg), msg), "aggregate");
    const place = `${placeOf(msg).path}.${placeOf(msg).countOutput(id)}`;
    const change = (account: Account) => count(account, msg, place);
    const next = await ledgerOf(msg).change(scopeOf(msg), store, entries, id, change);
    msg.value = JSON.parse(next);
    return msg;
  }, { detail: name, needsOrdered: true });
}
