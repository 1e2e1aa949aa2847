/**
 * A time limit throws an error of its own, which does not say what was waited for. So steps note
 * their waits for NATS here, and the limit asks whether one of them has used up its time.
 */

import type { Scope } from "../../core/scope.ts";
import { abortReason } from "../async/abort.ts";
import { Condition } from "../async/condition.ts";
import { type NatsFault, natsFaultOf, type NatsPart } from "./nats_fault.ts";

/** The waits for NATS under one time limit. */
class Waits {
  /** Those that are under way, oldest first. */
  readonly #open = new Set<{ since: number }>();
  readonly #ended = new Condition();
  #longestMs = 0;
  /** That of the last one to end, if it failed. */
  #lastFault: NatsFault | undefined;

  add(call: Promise<unknown>, scope: Scope): void {
    const wait = { since: performance.now() };
    const end = (fault: NatsFault | undefined) => {
      this.#open.delete(wait);
      this.#longestMs = Math.max(this.#longestMs, performance.now() - wait.since);
      this.#lastFault = fault;
      this.#ended.notify();
    };
    this.#open.add(wait);
    call.then(
      () => end(undefined),
      (error) => end(error === abortReason(scope) ? this.#lastFault : natsFaultOf(error)),
    );
  }

  /** Lets those that are under way end, but none for longer than `slowMs` in all. */
  async part(slowMs: number): Promise<NatsPart> {
    while (this.#longestMs < slowMs) {
      const [oldest] = this.#open;
      if (!oldest) return this.#lastFault?.() ?? "none";
      const leftMs = oldest.since + slowMs - performance.now();
      if (leftMs <= 0) break;
      await this.#ended.wait(leftMs);
    }
    return "out of reach";
  }
}

const waitsIn = /* @__PURE__ */ new WeakMap<Scope, Waits>();

/** Whether the scope is still wanted, and it or one around it has a time limit. */
export function isUnderTimeLimit(scope: Scope): boolean {
  for (let one: Scope | undefined = scope; one; one = one.parent) {
    if (one.hasTimeLimit) return !abortReason(scope);
  }
  return false;
}

/** Notes that the scope's work waits for `call`, which ends when NATS answers. Returns `call`. */
export function waitForNats<T>(scope: Scope, call: Promise<T>): Promise<T> {
  if (!isUnderTimeLimit(scope)) return call;
  for (let one: Scope | undefined = scope; one; one = one.parent) {
    if (!one.hasTimeLimit) continue;
    if (!waitsIn.has(one)) waitsIn.set(one, new Waits());
    waitsIn.get(one)!.add(call, scope);
  }
  return call;
}

/**
 * For a scope whose `limitMs` have run out. NATS is at fault if one wait for it took half of that
 * time, or if the last one failed.
 */
export function natsFaultIn(scope: Scope, limitMs: number): NatsFault | undefined {
  const waits = waitsIn.get(scope);
  return waits && (() => waits.part(limitMs / 2));
}
