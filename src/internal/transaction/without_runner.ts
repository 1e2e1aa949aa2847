/** With no runner, the outermost call around a message ends its transaction, as a runner would. */

import type { Incoming } from "../../core/client_types.ts";
import { Dropped } from "../../core/errors.ts";
import { MutableMsg } from "../../core/mutable_msg.ts";
import { Pipeline } from "../../core/pipeline.ts";
import { isThenable } from "../../core/run_steps.ts";
import { wrapperHooks } from "../define_step.ts";
import { factsOf, type RunFacts, runOf } from "../runner_facts.ts";
import type { Transaction } from "./transaction.ts";

/**
 * Makes `transform`, and each wrapper, such a call. Only `aggregate` on a `testStore` works with no
 * runner, so it turns this on, and the core has neither the code nor its cost.
 */
export function endTransactionsWithoutRunner(): void {
  if (wrapperHooks.around) return;
  wrapperHooks.around = inTransaction;
  const methods: { transform(msg: Incoming): unknown } = Pipeline.prototype;
  const { transform } = methods;
  methods.transform = function (msg) {
    const own = msg instanceof MutableMsg ? msg : new MutableMsg(msg);
    return inTransaction(own, () => transform.call(this, own));
  };
}

/** Runs `work`, and then ends the message's transaction, unless a runner or a caller will. */
export function inTransaction<R>(msg: MutableMsg, work: (msg: MutableMsg) => R): R {
  const facts = factsOf(msg);
  if (runOf(msg) || facts.hasOpenCall) return work(msg);
  facts.hasOpenCall = true;
  let result;
  try {
    result = work(msg);
  } finally {
    // `aggregate` is asynchronous, so work that has ended already has counted nothing.
    if (!isThenable(result)) facts.hasOpenCall = false;
  }
  return isThenable(result) ? endAfter(result, facts) as R : result;
}

async function endAfter(work: PromiseLike<unknown>, facts: RunFacts): Promise<unknown> {
  let isCounted = true;
  try {
    return await work;
  } catch (error) {
    isCounted = error instanceof Dropped;
    throw error;
  } finally {
    const { transaction } = facts;
    facts.hasOpenCall = false;
    facts.transaction = undefined;
    if (transaction) await end(transaction, isCounted);
  }
}

async function end(transaction: Transaction, isCounted: boolean): Promise<void> {
  try {
    if (isCounted) await transaction.commit();
  } finally {
    await transaction.rollBack();
  }
}
