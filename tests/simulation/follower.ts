/** A simulated page that follows the source stream, and the promises of `follow`. */

import type { follow } from "@msgpipe/msgpipe/jetstream";
import { tap } from "@msgpipe/msgpipe/steps";
import type { Account } from "./ledger.ts";
import { Process } from "./process.ts";
import type { Environment } from "./environment.ts";

export class Follower {
  readonly process: Process;
  /** What it has shown since it last started. */
  #shown = new Set<Account>();

  constructor(readonly environment: Environment, start: typeof follow) {
    this.process = new Process("follower", environment, (nc, process) => {
      this.#shown = new Set();
      return start(nc, tap((_, msg) => this.#show(environment.ledger.accountOf(msg.string()))), {
        stream: "IN",
        signal: new AbortController().signal,
        onError: (error) => process.report(error),
      });
    });
  }

  /** The messages in the stream that it has not shown. */
  get missing(): Account[] {
    const all = [...this.environment.ledger.accounts.values()];
    return all.filter((one) => !one.isRemoved && !this.#shown.has(one));
  }

  /** At the end. A process that was killed leaves its consumer for the server to remove. */
  ended(): void {
    const { server, ledger } = this.environment;
    const count =
      server.jetstream.consumersOf("IN").filter((one) => !one.config.durable_name).length;
    if (count > this.process.lives) ledger.fail("beyond a bound", `follow has ${count} consumers`);
    const [first] = this.missing;
    if (first) ledger.fail("silent stall", `the follower never shows ${first.message.id}`);
  }

  #show(account: Account): void {
    const { ledger } = this.environment;
    const { id } = account.message;
    ledger.log(`the follower shows ${id}`);
    const [first] = this.missing;
    if (this.#shown.has(account)) ledger.fail("run twice", `the follower shows ${id} again`);
    else if (!account.isRemoved && first !== account) {
      ledger.fail("lost", `the follower has skipped ${first.message.id}`);
    }
    this.#shown.add(account);
  }
}
