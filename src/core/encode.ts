/** How a value becomes a payload when no step has chosen another encoding. */

/** The value's bytes, if it is bytes. */
export function bytesOf(value: unknown): Uint8Array | undefined {
  // On Node 20, to look for a method first is slower: each object from a spread has a new shape.
  if (/Uint8Array|ArrayBuffer/.test(typeOf(value))) return new Uint8Array(value as Uint8Array);
}

/**
 * The value as JSON text.
 * @throws A `TypeError` for a `Map`, a `Promise` or the like, which JSON would turn into `{}`.
 */
export function jsonOf(value: unknown): string {
  const text = JSON.stringify(value) ?? "";
  // A replacer makes `stringify` several times slower, so it is used only if something may be lost.
  return text.includes("{}") ? JSON.stringify(value, refuseLoss) : text;
}

function refuseLoss(_key: string, value: unknown): unknown {
  if (!/Object|Array$/.test(typeOf(value)) && JSON.stringify(value) === "{}") {
    throw new TypeError(`${typeOf(value)} cannot be sent as JSON`);
  }
  return value;
}

/** The name of the value's built-in type. Unlike `instanceof`, this works for another realm's. */
export function typeOf(value: unknown): string {
  return ({}).toString.call(value).slice(8, -1);
}
