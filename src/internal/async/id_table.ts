/**
 * Holds values under numbers that it gives out. Every message passes through such tables, and an
 * array does this with no hashing and no allocation; see `bench/relay.ts`.
 *
 * The array grows to at most four times the largest number of values that it has held at once.
 */
export class IdTable<V extends { id: number }> {
  size = 0;
  /** Each value is at the remainder of its id. At least half of the slots are free. */
  #slots: (V | undefined)[] = [undefined, undefined];
  #lastId = 0;

  /** Holds the value, and sets its `id` to a number above all earlier ones. */
  add(value: V): void {
    if (2 * ++this.size > this.#slots.length) this.#grow();
    do this.#lastId++; while (this.#slots[this.#slotOf(this.#lastId)]);
    value.id = this.#lastId;
    this.#slots[this.#slotOf(value.id)] = value;
  }

  get(id: number): V | undefined {
    const value = this.#slots[this.#slotOf(id)];
    return value?.id === id ? value : undefined;
  }

  has(value: V): boolean {
    return this.#slots[this.#slotOf(value.id)] === value;
  }

  delete(value: V): void {
    if (!this.has(value)) return;
    this.#slots[this.#slotOf(value.id)] = undefined;
    this.size--;
  }

  /** The values at this moment, oldest first. */
  values(): V[] {
    return this.#slots.filter((value) => value !== undefined).sort((a, b) => a.id - b.id);
  }

  /** The length is a power of two, so this is the remainder, also for ids beyond 32 bits. */
  #slotOf(id: number): number {
    return id & (this.#slots.length - 1);
  }

  /** Ids that have different remainders by one length have different ones by twice that length. */
  #grow(): void {
    const values = this.values();
    this.#slots = Array.from({ length: 2 * this.#slots.length });
    for (const value of values) this.#slots[this.#slotOf(value.id)] = value;
  }
}
