import assert from "node:assert/strict";
import { type AddressInfo, connect, createServer } from "node:net";
import { client } from "@msgpipe/msgpipe/contract";
import { until } from "../support/basics.ts";
import { answerWith, chat, startChat } from "./chat.ts";

/** A link on which what the server sends waits in line, and arrives at 28 KB/s. */
async function slowLink(url: string) {
  const link = { url: "", mostInLine: 0, [Symbol.dispose]: () => void listener.close() };
  const listener = createServer((caller) => {
    const server = connect(Number(new URL(url).port), "127.0.0.1");
    const line: number[] = [];
    const timer = setInterval(() => caller.write(new Uint8Array(line.splice(0, 1400))), 50);
    server.on("data", (chunk: Uint8Array) => {
      for (const byte of chunk) line.push(byte);
      link.mostInLine = Math.max(link.mostInLine, line.length);
    });
    caller.pipe(server).on("error", () => {});
    caller.on("error", () => {}).on("close", () => (clearInterval(timer), server.destroy()));
  });
  await new Promise<void>((resolve) => listener.listen(0, "127.0.0.1", resolve));
  link.url = `nats://127.0.0.1:${(listener.address() as AddressInfo).port}`;
  return link;
}

Deno.test("a streamed reply goes on over a slow link, in small chunks or large ones", async () => {
  await using t = await startChat(
    answerWith(async function* (size) {
      yield "first";
      for (let sent = 0; +size && sent < 300_000; sent += Number(size)) {
        yield "x".repeat(Number(size));
      }
    }),
    { concurrency: 3 },
  );
  await Promise.all([1000, 300_000].map(async (size) => {
    using link = await slowLink(t.server.url);
    await using nc = await t.open({ servers: link.url, ignoreClusterUpdates: true });
    const read = (size: number) =>
      Array.fromAsync(client(nc, chat).stream("ask", `${size}`, { timeoutMs: 60_000 }));
    const first = read(size);
    if (size > 1000) {
      // Even the first chunk of this reply waits behind the large one.
      await until(() => link.mostInLine > 280_000);
      assert.deepEqual(await read(0), ["first"]);
    }
    assert.equal((await first).length, 1 + 300_000 / size);
    // More than the link carries in 10 s, and the server would drop the caller as a slow consumer.
    if (size === 1000) assert.ok(link.mostInLine < 280_000, `${link.mostInLine} bytes in line`);
  }));
  assert.deepEqual(t.errors, []);
});
