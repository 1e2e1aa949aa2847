const OUR_SOURCE = /\/src\/(core|internal|steps|run|jetstream)\//;

/** Counts the timers that are still to fire: those that msgpipe's own code has set, or all. */
export function trackTimers(which: "ours" | "all" = "ours") {
  const real = { setTimeout, setInterval, clearTimeout, clearInterval };
  const live = new Set<unknown>();
  const set = (kind: "setTimeout" | "setInterval") => (fn: () => void, ms?: number) => {
    const timer: unknown = real[kind](() => {
      if (kind === "setTimeout") live.delete(timer);
      fn();
    }, ms);
    if (which === "all" || OUR_SOURCE.test(new Error().stack!.split("\n")[2])) live.add(timer);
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
