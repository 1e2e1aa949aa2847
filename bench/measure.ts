/** Runs contenders side by side and prints their ratios. */

/** Does one round of work and returns its cost, in the table's unit. */
export type Contender = () => Promise<number>;

/** The median cost of each contender. They take turns, so that noise falls on all alike. */
export async function race<K extends string>(
  contenders: Record<K, Contender>,
  rounds: number,
): Promise<Record<K, number>> {
  const names = Object.keys(contenders) as K[];
  const costs = new Map(names.map((name) => [name, [] as number[]]));
  for (const name of names) await contenders[name](); // warm up
  for (let round = 0; round < rounds; round++) {
    for (const name of round % 2 ? names.toReversed() : names) {
      costs.get(name)!.push(await contenders[name]());
    }
  }
  const medians = names.map((name) => [name, median(costs.get(name)!)]);
  return Object.fromEntries(medians) as Record<K, number>;
}

export function median(figures: number[]): number {
  return figures.toSorted((a, b) => a - b)[figures.length >> 1];
}

/** Nanoseconds for each of the `count` things that `work` does. */
export async function nanosEach(count: number, work: () => unknown): Promise<number> {
  const start = performance.now();
  await work();
  return (performance.now() - start) * 1e6 / count;
}

/** Prints a heading and each contender's figure. */
export function table(title: string, figures: Record<string, number>, unit = "ns"): void {
  console.log(`\n${title}`);
  for (const [name, figure] of Object.entries(figures)) {
    console.log(
      `  ${name.padEnd(36)}${Math.round(figure).toLocaleString("en").padStart(10)} ${unit}`,
    );
  }
}

/** Prints a figure beside its target. */
export function verdict(
  what: string,
  figure: number,
  target: { atMost: number } | { atLeast: number },
  unit = "x",
): void {
  const [met, goal] = "atMost" in target
    ? [figure <= target.atMost, `at most ${target.atMost}`]
    : [figure >= target.atLeast, `at least ${target.atLeast}`];
  console.log(
    `  ${what}: ${+figure.toFixed(2)}${unit} (${goal}${unit}: ${met ? "met" : "MISSED"})`,
  );
}

/** Costs in nanoseconds, as rates. */
export function perSecond<K extends string>(nanos: Record<K, number>): Record<K, number> {
  const rates = Object.entries<number>(nanos).map(([name, each]) => [name, 1e9 / each]);
  return Object.fromEntries(rates);
}

export function pause(ms: number): Promise<void> {
  return new Promise((resolve) => setTimeout(resolve, ms));
}

/** How fast a count rises, a second, once it has had two seconds to get going. */
export async function rateOf(count: () => number | Promise<number>): Promise<number> {
  await pause(2000);
  const [before, start] = [await count(), performance.now()];
  await pause(4000);
  return (await count() - before) / (performance.now() - start) * 1000;
}

/** What is still in use, in kilobytes. `main.ts` runs each benchmark with `gc` exposed. */
export async function retained(): Promise<number> {
  const { gc } = globalThis as unknown as { gc(): void };
  gc();
  await pause(50);
  // Buffers are freed a collection late. Nothing may arrive between the last one and the reading.
  gc();
  gc();
  const { heapUsed, external } = Deno.memoryUsage();
  return (heapUsed + external) / 1024;
}
