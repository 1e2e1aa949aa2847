/** Blocks the event loop, as a step that computes does, but leaves the processor to other tests. */
export function block(ms: number): void {
  Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, ms);
}
