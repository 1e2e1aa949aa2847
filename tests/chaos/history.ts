/** Checks the order of side effects, from the history that the workers write as they run. */

export interface Verdict {
  /** Runs that began before the previous message of their key had succeeded. */
  outOfOrder: number;
  /** Keys whose last run was not of their newest message. */
  endedStale: number;
  /** Runs that were under way when their process froze, and were written after it woke. */
  lateWrites: number;
  /** Runs of a message that had succeeded before. */
  repeated: number;
  /** The first runs that were out of order. */
  examples: string[];
}

/**
 * Message `n` has the key `n % keys`. A line is `start <pid> <n>`, `end <pid> <n>`, or
 * `woken <pid>`. A key may go back and run a stretch again, but it may never skip ahead.
 */
export function checkHistory(lines: Iterable<string>, messages: number, keys: number): Verdict {
  const verdict: Verdict = {
    outOfOrder: 0,
    endedStale: 0,
    lateWrites: 0,
    repeated: 0,
    examples: [],
  };
  const last = Array.from({ length: keys }, (_, key) => ({ n: key - keys, pid: "", ended: true }));
  const succeeded = new Uint8Array(messages);
  const justWoken = new Set<string>();
  for (const line of lines) {
    const [event, pid, number] = line.split(" ");
    if (event === "woken") justWoken.add(pid);
    if (number === undefined) continue;
    const n = Number(number);
    const key = last[n % keys];
    // A process can freeze between its look at the lease and its first write, for one run at most.
    const isLate = justWoken.delete(pid) && pid !== key.pid && n <= key.n;
    if (event === "end") {
      succeeded[n] = 1;
      key.ended ||= n === key.n;
    } else if (isLate) verdict.lateWrites++;
    else {
      if (n > key.n + (key.ended ? keys : 0) && verdict.outOfOrder++ < 3) {
        verdict.examples.push(`${line}, after ${JSON.stringify(key)}`);
      }
      verdict.repeated += succeeded[n];
      Object.assign(key, { n, pid, ended: succeeded[n] === 1 });
    }
  }
  verdict.endedStale = last.filter(({ n }) => n + keys < messages).length;
  return verdict;
}
