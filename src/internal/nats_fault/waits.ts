/**
 * A time limit throws an error of its own, which does not say what was waited for. So steps note
 * their waits here, and the limit asks whether the message was kept waiting through no fault of its own.
 */

import type { Scope } from "../../core/scope.ts";
import { abortReason, rootOf } from "../async/abort.ts";
import { Condition } from "../async/condition.ts";
import { type NatsFault, natsFaultOf, type NatsPart } from "./nats_fault.ts";

const unreachable: NatsFault = () => Promise.resolve("unreachable");

/** The waits under one time limit. */
class Waits {
  /** The calls to NATS that are under way, oldest first. */
  readonly #open = new Set<{ since: number; ifSlow: NatsFault }>();
  readonly #ended = new Condition();
  #longest = { ms: 0, meaning: unreachable };
  /** Why the last call to end has failed, if it has. */
  #lastFault: NatsFault | undefined;
  /** How many steps wait for another message, or did when the time ran out. */
  turnsAwaited = 0;
  /** How long steps have waited for other messages, in all. */
  turnsMs = 0;

  add(call: Promise<unknown>, scope: Scope, ifSlow: NatsFault): void {
    const wait = { since: performance.now(), ifSlow };
    const end = (fault: NatsFault | undefined, meaning: NatsFault) => {
      this.#open.delete(wait);
      const ms = performance.now() - wait.since;
      if (ms > this.#longest.ms) this.#longest = { ms, meaning };
      this.#lastFault = fault;
      this.#ended.notify();
    };
    this.#open.add(wait);
    call.then(
      () => end(undefined, unreachable),
      (error) => end(error === abortReason(scope) ? this.#lastFault : natsFaultOf(error), ifSlow),
    );
  }

  /** Lets the calls that are under way end, but none for longer than `slowMs` in all. */
  async part(slowMs: number): Promise<NatsPart> {
    if (this.turnsAwaited > 0 || this.turnsMs >= slowMs) return "unreachable";
    while (this.#longest.ms < slowMs) {
      const [oldest] = this.#open;
      if (!oldest) return this.#lastFault?.() ?? "none";
      const leftMs = oldest.since + slowMs - performance.now();
      if (leftMs <= 0) return oldest.ifSlow();
      await this.#ended.wait(leftMs);
    }
    return this.#longest.meaning();
  }
}

type LimitedScope = Scope & { waitsUnderLimit?: Waits };

/** Whether the scope is still wanted, and it or one around it has a time limit. */
export function isUnderTimeLimit(scope: Scope): boolean {
  for (let one: Scope | undefined = scope; one; one = one.parent) {
    if (one.hasTimeLimit) return !abortReason(scope);
  }
  return false;
}

function forEachLimit(scope: Scope, note: (waits: Waits, limited: Scope) => void): void {
  if (!isUnderTimeLimit(scope)) return;
  for (let one: LimitedScope | undefined = scope; one; one = one.parent) {
    if (one.hasTimeLimit) note(one.waitsUnderLimit ??= new Waits(), one);
  }
}

/**
 * Notes that the scope's work waits for `call`, which ends when NATS answers. Returns `call`.
 * `ifSlow` says what it means if no answer comes in time.
 */
export function waitForNats<T>(scope: Scope, call: Promise<T>, ifSlow = unreachable): Promise<T> {
  forEachLimit(scope, (waits) => waits.add(call, scope, ifSlow));
  return call;
}

/**
 * Notes that the scope's work waits for a key that `holder`, or a lease, has. Returns `turn`. Only
 * the holder can show who is at fault, so a run that gets its turn late, or never, is spared as if
 * NATS were unreachable. A holder that is a running part of the same message does not spare it.
 */
export function waitForTurn<T>(scope: Scope, turn: Promise<T>, holder?: Scope): Promise<T> {
  const root = rootOf(scope);
  if (holder && !abortReason(holder) && rootOf(holder) === root) return turn;
  // Under a long `maxWorkMs`, a run's waits are otherwise noted only from its first check on.
  root.hasTimeLimit = true;
  forEachLimit(scope, (waits, limited) => {
    const since = performance.now();
    const end = () => {
      waits.turnsMs += performance.now() - since;
      if (!abortReason(limited)) waits.turnsAwaited--;
    };
    waits.turnsAwaited++;
    turn.then(end, end);
  });
  return turn;
}

/**
 * For a scope whose `limitMs` have run out. The message is not at fault if one call to NATS took
 * half of that time, or the last one failed. Nor is it if it waited that long for keys, or still did.
 */
export function natsFaultIn(scope: Scope, limitMs: number): NatsFault | undefined {
  const waits = (scope as LimitedScope).waitsUnderLimit;
  return waits && (() => waits.part(limitMs / 2));
}
