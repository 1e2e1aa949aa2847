/** A table is copied after this many deletions, and one more for each entry. */
const DELETIONS = 256;

/**
 * A `Map` that every message passes through. V8 never takes the table of a long-lived `Map` back to
 * the young generation, and the tables that it discards there keep deleted entries alive until a
 * full collection. That makes each minor collection three times as long in `bench/throughput.ts`.
 * So this one moves to a new `Map` before the table has grown old.
 */
export class BusyMap<K, V> {
  #map = new Map<K, V>();
  #deletions = 0;

  get size(): number {
    return this.#map.size;
  }

  has(key: K): boolean {
    return this.#map.has(key);
  }

  get(key: K): V | undefined {
    return this.#map.get(key);
  }

  set(key: K, value: V): void {
    this.#map.set(key, value);
  }

  delete(key: K): void {
    this.#map.delete(key);
    if (++this.#deletions < DELETIONS + this.#map.size) return;
    const fresh = new Map<K, V>();
    this.#map.forEach((value, key) => fresh.set(key, value));
    this.#map = fresh;
    this.#deletions = 0;
  }

  clear(): void {
    this.#map.clear();
  }

  /** The keys at this moment, oldest first. */
  keys(): K[] {
    return [...this.#map.keys()];
  }

  /** The values at this moment, oldest first. */
  values(): V[] {
    return [...this.#map.values()];
  }
}
