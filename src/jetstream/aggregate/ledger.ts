import { Dropped, Postponed, Rejected } from "../../core/errors.ts";
import { type MutableMsg, scopeOf } from "../../core/mutable_msg.ts";
import { noteFailedStep } from "../../core/run_steps.ts";
import { type Scope, throwIfAborted } from "../../core/scope.ts";
import { rootOf, sleep } from "../../internal/async/abort.ts";
import { waitForNats } from "../../internal/nats_fault/waits.ts";
import { type Run, runOf, transactionOf } from "../../internal/runner_facts.ts";
import type { Entries } from "../../internal/store/entries.ts";
import { entryKey } from "../../internal/store/keys.ts";
import { messageOf } from "../../internal/text/show.ts";
import { WRITES_AT_ONCE } from "../../internal/transaction/transaction.ts";
import { infoOf } from "../info_of.ts";
import { RunningState } from "./running_state.ts";
import { type Position, standingOf, type StateEntry } from "./state_entry.ts";

/** One key's state, as one run has read it. */
export interface Account {
  readonly entries: Entries<StateEntry>;
  readonly key: string;
  /** The entry without this message. */
  readonly before: StateEntry;
  revision: number;
  /** Whether the bucket's entry includes this message. */
  isWritten: boolean;
}

/** One key's state in one run. */
export interface Slot {
  readonly state: RunningState;
  /** Set by the first count. */
  account?: Account;
}

const LONGEST_REWRITE_MS = 1000;

/** The ledger of the run that the message is part of. */
export function ledgerOf(msg: MutableMsg): Ledger {
  return (transactionOf(msg).states ??= new Ledger(rootOf(scopeOf(msg)), msg)) as Ledger;
}

/** The states that one run of one message changes. They are written only when the run has succeeded. */
export class Ledger {
  readonly #scope: Scope;
  readonly #msg: MutableMsg;
  readonly #run: Run | undefined;
  readonly #position: Position | undefined;
  /** By bucket and id. */
  readonly #slots = new Map<object, Map<string, Slot>>();

  constructor(scope: Scope, msg: MutableMsg) {
    this.#scope = scope;
    this.#msg = msg;
    const run = this.#run = runOf(msg);
    const info = infoOf(msg);
    this.#position = info && {
      stream: info.stream,
      consumer: info.consumer,
      key: run?.key?.slice(run.jobSource?.name.length) ?? "",
      seq: info.streamSequence,
      // A test's message is stored when it is made, so its redelivery would seem to be another.
      time: run?.runner?.ordered ? info.timestampNanos : 0,
    };
  }

  slotOf(store: object, id: string): Slot {
    if (!this.#slots.has(store)) this.#slots.set(store, new Map());
    const slots = this.#slots.get(store)!;
    if (!slots.has(id)) slots.set(id, { state: new RunningState() });
    return slots.get(id)!;
  }

  /** Reads a state. Throws `Dropped` if the message is counted already. */
  async open(entries: Entries<StateEntry>, id: string): Promise<Account> {
    const key = await entryKey(id);
    const { entry = {}, revision } = await entries.read(key);
    const standing = this.#position ? standingOf(this.#position, entry.last) : "new";
    if (standing === "unordered") {
      throw new Rejected(
        409,
        `aggregate: another key of the runner, or another consumer, writes this state (${key}), ` +
          "so its messages are in no order; give consume and aggregate the same key",
      );
    }
    // An entry with `before` may be all that a crash left of several, so the message runs on.
    const isWritten = standing === "last" && !!entry.before;
    if (standing !== "new" && !isWritten) throw new Dropped("counted already");
    const before = isWritten ? entry.before! : { ...entry, before: undefined };
    return { entries, key, before, revision, isWritten };
  }

  /** A bucket has no transactions. So one state is written last, and only that one drops a redelivery. */
  async commit(): Promise<void> {
    const all = [...this.#slots.values()].flatMap((slots) => [...slots.values()]);
    try {
      const others: { account: Account; json: string }[] = [];
      for (const { state, account } of all) {
        const json = account && !account.isWritten && await state.result(this.#scope);
        if (json) others.push({ account, json });
      }
      const last = others.pop();
      while (others.length > 0) {
        const writes = others.splice(0, WRITES_AT_ONCE).map(({ account, json }) =>
          this.#write(account, { ...this.#entryOf(json), before: account.before })
        );
        await Promise.allSettled(writes);
        await Promise.all(writes);
      }
      if (last) await this.#write(last.account, this.#entryOf(last.json));
    } catch (error) {
      // It becomes a dead letter, which must count nowhere.
      for (const { account } of error instanceof Rejected ? all : []) {
        if (account?.isWritten) await this.#write(account, account.before);
      }
      throw noteFailedStep(error, "aggregate");
    }
  }

  #entryOf(json: string): StateEntry {
    return { state: JSON.parse(json), last: this.#position };
  }

  /**
   * A write that fails may have been stored all the same. Were the message to fail then, it could be
   * both counted and a dead letter. So this tries until the bucket answers, and that is not work.
   */
  async #write(account: Account, entry: StateEntry): Promise<void> {
    const run = this.#run;
    for (let failures = 0;; failures++) {
      throwIfAborted(this.#scope);
      try {
        if (await waitForNats(this.#scope, writeOnce(account, entry))) return;
        break;
      } catch (cause) {
        if (cause instanceof Rejected || !run) throw cause;
        if (run.runner!.intakeEnded.aborted) throw new Postponed(0, { cause });
        const text = `${messageOf(cause)}; the message waits until its state is written`;
        if (failures === 0) run.runner!.report(new Error(text, { cause }), this.#msg);
      }
      run.waitingSteps++;
      await sleep(this.#scope, Math.min(50 * 2 ** failures, LONGEST_REWRITE_MS));
      run.waitingSteps--;
    }
    throw new Error(`aggregate: the state (${account.key}) changed while the message ran`);
  }
}

/** Returns false if something else has been written since the account was read. */
async function writeOnce(account: Account, entry: StateEntry): Promise<boolean> {
  let revision = await account.entries.write(account.key, entry, account.revision);
  if (!revision) {
    const found = await account.entries.read(account.key);
    // A cluster refuses a write while another of its key, perhaps our last try, is being replicated.
    if (found.revision === account.revision) {
      throw new Error(`aggregate: an earlier write of the state (${account.key}) has yet to end`);
    }
    const isOurs = entry.last && JSON.stringify(found.entry?.last) === JSON.stringify(entry.last);
    if (!isOurs) return false;
    revision = found.revision;
  }
  account.revision = revision;
  account.isWritten = true;
  return true;
}
