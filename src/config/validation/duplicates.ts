import { canonical } from "./numbers.ts";

/** Finds equal items in the lists of one value. Each list or map in it is looked at only once. */
export class Duplicates {
  /** A number for each content that has been seen. */
  readonly #byContent = new Map<string, number>();
  readonly #byObject = new Map<object, number>();

  /** The index of the first item that comes again, and where it next does. */
  firstIn(items: unknown[]): [number, number] | undefined {
    if (items.length < 2) return undefined;
    const firstIndexes = new Map<number, number>();
    let pair: [number, number] | undefined;
    for (const [index, item] of items.entries()) {
      const id = this.#idOf(item);
      const first = firstIndexes.get(id);
      if (first === undefined) firstIndexes.set(id, index);
      else if (!pair || first < pair[0]) pair = [first, index];
    }
    return pair;
  }

  #idOf(value: unknown): number {
    if (typeof value !== "object" || value === null) {
      const single = canonical(value);
      return this.#numbered(`${typeof single} ${String(single)}`);
    }
    let id = this.#byObject.get(value);
    if (id === undefined) this.#byObject.set(value, id = this.#numbered(this.#contentOf(value)));
    return id;
  }

  #contentOf(value: object): string {
    if (Array.isArray(value)) return `list ${value.map((item) => this.#idOf(item))}`;
    // A codec may have decoded it.
    if (value instanceof Date) return `date ${value.getTime()}`;
    const entries = Object.entries(value).map(([k, v]) => `${this.#idOf(k)}:${this.#idOf(v)}`);
    return `map ${entries.sort()}`;
  }

  #numbered(content: string): number {
    let id = this.#byContent.get(content);
    if (id === undefined) this.#byContent.set(content, id = this.#byContent.size);
    return id;
  }
}
