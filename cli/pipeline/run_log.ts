/** What `run` says while it works, as text or as lines of JSON. */

import { Rejected } from "../../src/core/errors.ts";
import type { MutableMsg } from "../../src/core/mutable_msg.ts";
import { failedStep } from "../../src/core/run_steps.ts";
import type { RunnerStats } from "../../src/internal/runner_facts.ts";
import { describeStoredAt, storedAt } from "../../src/internal/stored_at.ts";
import { describe } from "../shared/explain.ts";
import { log, print } from "../shared/terminal.ts";

/** Past this, failed messages are only counted, so that a flood of them cannot fill a disk. */
const MAX_FAILURES_A_SECOND = 100;

export class RunLog {
  readonly #asJson: boolean;
  #secondEndsAt = 0;
  #failures = 0;

  constructor(asJson: boolean) {
    this.#asJson = asJson;
  }

  started(file: string, source: string, http: string | undefined): Promise<void> {
    const text = `Running ${file} on ${source}${http ? `; health and metrics at ${http}` : ""}`;
    return print(this.#line("started", text, { file, source, http }));
  }

  /** The runner's `onError`. */
  readonly report = (error: unknown, msg?: MutableMsg): void => {
    const text = describe(error);
    if (!msg) return log(this.#line("runner", text, { code: Object(error).code, error: text }));
    if (performance.now() > this.#secondEndsAt) {
      this.#endSecond();
      this.#secondEndsAt = performance.now() + 1000;
    }
    if (++this.#failures > MAX_FAILURES_A_SECOND) return;
    const [step, code] = [failedStep(error), error instanceof Rejected ? error.code : undefined];
    const where = `${msg.subject}${describeStoredAt(msg)}`;
    const line = `${step ?? "a message"} failed on ${where}: ${code ? `${code} ` : ""}${text}`;
    const about = { subject: msg.subject, ...storedAt(msg) };
    log(this.#line("failed", line, { ...about, step, code, error: text }));
  };

  /** `deadLetter` is the subject of the message's dead letter, unless it was discarded. */
  gaveUp(msg: MutableMsg, deadLetter: string | undefined): void {
    if (this.#failures > MAX_FAILURES_A_SECOND) return;
    const fate = deadLetter ? `it is a dead letter on ${deadLetter}` : "it is discarded";
    const line = `gave up on ${msg.subject}${describeStoredAt(msg)}; ${fate}`;
    log(this.#line("dead", line, { subject: msg.subject, ...storedAt(msg), deadLetter }));
  }

  stopped(stats: RunnerStats): Promise<void> {
    this.#endSecond();
    const { received, ok, dropped, failed, dead, shed } = stats;
    const text = `${received} received: ${ok} ok, ${dropped} dropped, ` +
      `${failed} failed (${dead} dead), ${shed} shed`;
    return print(this.#line("stopped", text, { stats }));
  }

  #endSecond(): void {
    const count = this.#failures - MAX_FAILURES_A_SECOND;
    if (count > 0) log(this.#line("omitted", `${count} more messages failed`, { count }));
    this.#failures = 0;
  }

  #line(event: string, text: string, fields: object): string {
    return this.#asJson ? JSON.stringify({ time: new Date(), event, ...fields }) : text;
  }
}
