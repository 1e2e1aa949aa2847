import type { Incoming } from "../core/client_types.ts";
import { MutableMsg } from "../core/mutable_msg.ts";
import type { Scope } from "../core/scope.ts";
import { SCOPE } from "../core/state.ts";

/** One message in a runner. It is also the root scope of that message's copies. */
export class Job<S extends Incoming = Incoming> implements Scope {
  readonly source: S;
  readonly msg: MutableMsg;
  reason: Error | undefined;
  listener: Scope["listener"];
  stragglers?: Promise<unknown>[];
  key: string | undefined;
  /** Its weight in the backlog. */
  bytes = 0;
  /** Whether nothing else may run beside it. */
  alone = false;
  /** What it fails with, unrun. */
  fault: { error: unknown } | undefined;
  /** The pipeline's promise, while its outcome still counts. */
  work: Promise<unknown> | undefined;
  /** The job behind it in its queue. */
  next: Job | undefined;

  constructor(source: S) {
    this.source = source;
    this.msg = new MutableMsg(source);
    this.msg[SCOPE] = this;
  }
}
