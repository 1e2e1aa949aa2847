const LONGEST_PAUSE_MS = 100;

/** A function that pauses between two looks, longer each time. It gives false after `totalMs`. */
export function patience(totalMs: number): () => Promise<boolean> {
  const end = performance.now() + totalMs;
  let pauseMs = 1;
  return async () => {
    if (performance.now() >= end) return false;
    await new Promise((resolve) => setTimeout(resolve, pauseMs));
    pauseMs = Math.min(2 * pauseMs, LONGEST_PAUSE_MS);
    return true;
  };
}
