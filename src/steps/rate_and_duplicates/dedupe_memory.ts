import type { Scope } from "../../core/scope.ts";
import { digest } from "../../internal/store/keys.ts";

/** The right to run the step for one key. */
export interface Claim {
  /** Marks the key as done, or frees it for a duplicate. Never rejects. */
  settle(done: boolean): void | Promise<void>;
  /** For a claim that is a lease: lets it run out. It can still be settled. */
  stopRenewing?(): void;
}

/** Claims a key, or gives `undefined` if it is done. One process asks for a key once at a time. */
export type Claimer = (key: string, scope: Scope) => Promise<Claim | undefined>;

/** Remembers the last `maxKeys` keys in this process. */
export function memoryClaimer(ttlMs: number, maxKeys: number): Claimer {
  const expiries = new Map<string, number>();
  // One live iterator: a new one would step over every deleted entry each time.
  let oldest: Iterator<string> | undefined;
  return async (text) => {
    const key = text.length > 128 ? await digest(text) : text;
    if (expiries.get(key)! > performance.now()) return undefined;
    return {
      settle(done) {
        if (!done) return;
        expiries.delete(key);
        expiries.set(key, performance.now() + ttlMs);
        if (expiries.size > maxKeys) expiries.delete((oldest ??= expiries.keys()).next().value);
      },
    };
  };
}
