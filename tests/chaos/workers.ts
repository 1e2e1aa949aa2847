/** The worker processes of a chaos run, and the ways to hurt them. */

import { appendFileSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { fileURLToPath } from "node:url";
import { type Background, background } from "../../scripts/commands.ts";
import { startProxy } from "../../scripts/proxy.ts";
import type { WorkerPlan } from "./worker.ts";

export const WORKERS = 3;

const pause = (ms: number) => new Promise((resolve) => setTimeout(resolve, ms));

/** Starts the workers, and starts each again when it ends. With keys, the first is behind a proxy. */
export async function startWorkers(file: string, plan: Omit<WorkerPlan, "dir">) {
  const program = fileURLToPath(new URL(file, import.meta.url));
  const dir = await Deno.makeTempDir({ prefix: "msgpipe-chaos-" });
  for (const name of ["errors", "history"]) writeFileSync(`${dir}/${name}`, "");
  const proxies = plan.keys ? await Promise.all(plan.servers.map((url) => startProxy(url))) : [];
  const running: Background[] = [];
  let over = false;
  const supervisors = Array.from({ length: WORKERS }, async (_, index) => {
    const servers = index === 0 && plan.keys ? proxies.map(({ url }) => url) : plan.servers;
    while (!over) {
      const args = ["run", "-A", program, JSON.stringify({ ...plan, servers, dir })];
      running[index] = background(Deno.execPath(), { args });
      await running[index].child.status;
    }
  });
  const linesOf = (name: string) => readFileSync(`${dir}/${name}`, "utf8").split("\n").slice(0, -1);
  const note = (line: string) => appendFileSync(`${dir}/history`, `${line}\n`);

  return {
    async kill(index: number) {
      const victim = running[index];
      await victim.stop("SIGKILL");
      note(`killed ${victim.child.pid}`);
    },
    note,
    /** Freezes it for longer than its lease and its ack_wait. */
    async freeze(index: number) {
      const { child } = running[index];
      child.kill("SIGSTOP");
      await pause(4000);
      note(`woken ${child.pid}`);
      child.kill("SIGCONT");
    },
    cut: () => proxies.forEach((proxy) => proxy.cut()),
    async restartInTurn() {
      for (let index = 0; index < WORKERS; index++) await running[index].stop("SIGTERM");
    },
    /** Long enough for each message to use up its attempts several times over. */
    async outage() {
      writeFileSync(`${dir}/down`, "");
      await pause(3000);
      rmSync(`${dir}/down`);
    },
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
      await Promise.all([...running.map((worker) => worker.stop()), ...supervisors]);
      await Promise.all(proxies.map((proxy) => proxy[Symbol.asyncDispose]()));
      await Deno.remove(dir, { recursive: true });
    },
  };
}
