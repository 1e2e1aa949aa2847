/** The worker processes of a chaos run, and the ways to hurt them. */

import { appendFileSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { fileURLToPath } from "node:url";
import { type Background, background } from "../../scripts/commands.ts";
import { startProxy } from "../../scripts/proxy.ts";
import type { WorkerPlan } from "./worker.ts";

export const WORKERS = 3;

/** The exit code of a worker with neither `outage` nor `ordered`, which does not wait at its start. */
export const COULD_NOT_START = 75;

/** The time from the end of one worker to the stop of the next. */
const DEPLOY_MS = 3000;
const DEAD_KEYS_MS = 10_000;
const DELAYS_MS = [10, 2, 25, 0];

const pause = (ms: number) => new Promise((resolve) => setTimeout(resolve, ms));

/** Starts the workers, and starts each again when it ends. The first is behind a proxy. */
export async function startWorkers(file: string, plan: Omit<WorkerPlan, "dir">) {
  const program = fileURLToPath(new URL(file, import.meta.url));
  const dir = await Deno.makeTempDir({ prefix: "msgpipe-chaos-" });
  for (const name of ["errors", "history"]) writeFileSync(`${dir}/${name}`, "");
  const proxies = await Promise.all(plan.servers.map((url) => startProxy(url)));
  const running: Background[] = [];
  const stopped = new WeakSet<Background>();
  let endedByItself = 0;
  let over = false;
  const supervisors = Array.from({ length: WORKERS }, async (_, index) => {
    const servers = index === 0 ? proxies.map(({ url }) => url) : plan.servers;
    while (!over) {
      const args = ["run", "-A", program, JSON.stringify({ ...plan, servers, dir })];
      running[index] = background(Deno.execPath(), { args });
      const { code } = await running[index].child.status;
      const wasEnded = over || stopped.has(running[index]);
      if (code === 1 || (!wasEnded && code !== COULD_NOT_START)) endedByItself++;
    }
  });
  const linesOf = (name: string) => readFileSync(`${dir}/${name}`, "utf8").split("\n").slice(0, -1);
  const note = (line: string) => appendFileSync(`${dir}/history`, `${line}\n`);
  function stop(worker: Background, signal: Deno.Signal): Promise<void> {
    stopped.add(worker);
    return worker.stop(signal);
  }
  /** For longer than a lease and an ack_wait. Then what was sent arrives late, or is lost. */
  async function halfOpen(isLost: boolean): Promise<void> {
    proxies.forEach((proxy) => proxy.stall());
    await pause(4000);
    if (isLost) proxies.forEach((proxy) => proxy.cut());
    proxies.forEach((proxy) => proxy.resume());
  }
  let halfOpens = 0;
  let delays = 0;
  let deaths = 0;
  const revivals: ReturnType<typeof setTimeout>[] = [];
  let frozen: Background | undefined;

  return {
    async kill(index: number) {
      const victim = running[index];
      await stop(victim, "SIGKILL");
      note(`killed ${victim.child.pid}`);
    },
    note,
    /** Freezes it for longer than its lease and its ack_wait. */
    async freeze(index: number) {
      // A worker that a deploy is stopping may be gone at any moment.
      while (stopped.has(running[index])) await pause(20);
      const { child } = frozen = running[index];
      child.kill("SIGSTOP");
      await pause(4000);
      note(`woken ${child.pid}`);
      child.kill("SIGCONT");
      frozen = undefined;
    },
    cut: () => proxies.forEach((proxy) => proxy.cut()),
    halfOpen: (victim: number) => halfOpen((victim + halfOpens++) % 2 === 0),
    /** The delay stays until the next such fault, so that other faults fall on a slow link. */
    delay() {
      const delayMs = DELAYS_MS[delays++ % DELAYS_MS.length];
      for (const proxy of proxies) proxy.delayMs = delayMs;
    },
    /** Stops one worker after another cleanly, every few seconds, until it is disposed of. */
    keepDeploying() {
      let [count, isOver] = [0, false];
      const ended = (async () => {
        for (await pause(DEPLOY_MS); !isOver; await pause(DEPLOY_MS)) {
          const worker = running[count % WORKERS];
          if (worker === frozen) continue;
          await stop(worker, "SIGTERM");
          count++;
        }
      })();
      return { count: () => count, [Symbol.asyncDispose]: () => (isOver = true, ended) };
    },
    /** Long enough for each message to use up its attempts several times over. */
    async outage() {
      writeFileSync(`${dir}/down`, "");
      await pause(3000);
      rmSync(`${dir}/down`);
    },
    /** A tenth of the keys fail for a while, and a different tenth each time. Other faults go on. */
    killKeys() {
      const file = `${dir}/dead-${deaths++ % 10}`;
      writeFileSync(file, "");
      revivals.push(setTimeout(() => rmSync(file, { force: true }), DEAD_KEYS_MS));
    },
    /** How many have ended unasked, or with an error. */
    endedByItself: () => endedByItself,
    history: () => linesOf("history"),
    /** How often each error was reported, with the numbers in its text folded. */
    errors(): Record<string, number> {
      const counts: Record<string, number> = {};
      for (const line of linesOf("errors")) {
        const text = line.replace(/\d+/g, "N").slice(0, 160);
        counts[text] = (counts[text] ?? 0) + 1;
      }
      return counts;
    },
    async [Symbol.asyncDispose]() {
      over = true;
      revivals.forEach((timer) => clearTimeout(timer));
      await Promise.all([...running.map((worker) => worker.stop()), ...supervisors]);
      await Promise.all(proxies.map((proxy) => proxy[Symbol.asyncDispose]()));
      await Deno.remove(dir, { recursive: true });
    },
  };
}
