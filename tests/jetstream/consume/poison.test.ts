import assert from "node:assert/strict";
import { fileURLToPath } from "node:url";
import { background } from "../../../scripts/commands.ts";
import { withStreams } from "../streams.ts";

const WORKER = fileURLToPath(new URL("crashing_worker.ts", import.meta.url));

for (const workers of [1, 3]) {
  Deno.test(`messages that crash ${workers} worker(s) become dead letters, and no neighbour does`, async () => {
    await using t = await withStreams();
    const payloads = Array.from({ length: 40 }, (_, i) => i % 15 === 2 ? `poison ${i}` : `${i}`);
    await t.send(...payloads);
    await t.jsm.consumers.add("IN", { durable_name: "c", ack_policy: "explicit", ack_wait: 500e6 });

    const running = new Set<ReturnType<typeof background>>();
    let over = false;
    const loops = Array.from({ length: workers }, async () => {
      while (!over) {
        const worker = background(Deno.execPath(), { args: ["run", "-A", WORKER, t.server.url] });
        running.add(worker);
        await worker.child.status;
      }
    });
    try {
      await t.settled("c", 120_000);
    } finally {
      over = true;
      await Promise.all([...[...running].map((worker) => worker.stop()), ...loops]);
    }
    const isPoison = (payload: string) => payload.startsWith("poison");
    assert.deepEqual((await t.texts("DEAD")).sort(), payloads.filter(isPoison).sort());
    assert.deepEqual((await t.texts("OUT")).sort(), payloads.filter((p) => !isPoison(p)).sort());
  });
}
