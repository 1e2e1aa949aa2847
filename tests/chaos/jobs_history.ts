/** Checks `once` and `rateLimit`, from the history that the workers write as they run. */

export const RATE = { limit: 150, perMs: 1000 };
/** How long a busy machine may take to write down that a message has passed. */
const LATE_MS = 500;

/**
 * A line is `effect <pid> <n>`, `kept <pid> <n>` once the bucket has confirmed that result,
 * `passed <tenant> <Unix ms>`, `killed <pid>`, `server down` or `server up`.
 */
export function checkJobs(lines: string[]) {
  const verdict = { repeatedAfterKill: 0, repeatedWrongly: 0, overLimit: 0 };
  const events = lines.map((line) => line.split(" "));
  const killed = new Set(events.filter(([event]) => event === "killed").map(([, pid]) => pid));
  const kept = new Set<string>();
  const lastEffect = new Map<string, { pid: string; isServerFailing: boolean }>();
  const passes = new Map<string, number[]>();
  let isServerFailing = false;
  for (const [event, who, what] of events) {
    if (event === "server") {
      isServerFailing = who === "down";
      // Its kill fell between these effects and their writes.
      for (const effect of lastEffect.values()) effect.isServerFailing = true;
    } else if (event === "kept") kept.add(what);
    else if (event === "passed") (passes.get(who) ?? passes.set(who, []).get(who)!).push(+what);
    else if (event === "effect") {
      const earlier = lastEffect.get(what);
      if (earlier) {
        const isExempt = !kept.has(what) && (killed.has(earlier.pid) || earlier.isServerFailing);
        verdict[isExempt ? "repeatedAfterKill" : "repeatedWrongly"]++;
      }
      lastEffect.set(what, { pid: who, isServerFailing });
    }
  }
  for (const times of passes.values()) {
    times.sort((a, b) => a - b);
    const isTooSoon = (time: number, at: number) =>
      time - times[at - 2 * RATE.limit] < 2 * RATE.perMs - LATE_MS;
    verdict.overLimit += times.filter(isTooSoon).length;
  }
  return verdict;
}
