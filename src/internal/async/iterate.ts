/** Iterates a stream in any browser. Unlike a generator, it can be cancelled at any time. */
export function iterate<T>(
  stream: ReadableStream<T>,
): AsyncIterable<T> & { cancel(): Promise<void> } {
  const reader = stream.getReader();
  const cancel = () => reader.cancel().catch(() => {});
  return {
    cancel,
    [Symbol.asyncIterator]: () => ({
      next: () => reader.read() as Promise<IteratorResult<T>>,
      return: () => cancel().then(() => ({ done: true, value: undefined })),
    }),
  };
}

/** The generators, built-in iterators and streams, of the web or of Node, that have been read from. */
const alreadyRead = /* @__PURE__ */ new WeakSet<object>();

/**
 * Call this before reading an iterable. It refuses a generator or a stream that was read before, as
 * after a cache or a retry has kept it: what is left of that would look whole.
 */
export function requireUnread(what: string, iterable: object): void {
  const isGenerator = "next" in iterable && Symbol.toStringTag in iterable;
  if (!isGenerator && !("getReader" in iterable) && !("unpipe" in iterable)) return;
  if (alreadyRead.has(iterable)) {
    throw new TypeError(
      `${what} is a generator or a stream that has been read before; make a new one each time, or keep an array`,
    );
  }
  alreadyRead.add(iterable);
}
