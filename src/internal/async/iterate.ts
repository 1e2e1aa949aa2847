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
