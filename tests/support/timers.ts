/** Counts the timers that msgpipe's own code has set and that are still to fire. */
export function trackTimers() {
  const real = { setTimeout, setInterval, clearTimeout, clearInterval };
  const live = new Set<unknown>();
  const set = (kind: "setTimeout" | "setInterval") => (fn: () => void, ms?: number) => {
    const timer: unknown = real[kind](() => {
      if (kind === "setTimeout") live.delete(timer);
      fn();
    }, ms);
    if (/\/src\/(core|internal|steps|run|jetstream)\//.test(new Error().stack!.split("\n")[2])) {
      live.add(timer);
    }
    return timer;
  };
  const clear = (timer: never) => {
    live.delete(timer);
    real.clearTimeout(timer);
  };
  Object.assign(globalThis, {
    setTimeout: set("setTimeout"),
    setInterval: set("setInterval"),
    clearTimeout: clear,
    clearInterval: clear,
  });
  return { live, [Symbol.dispose]: () => void Object.assign(globalThis, real) };
}
