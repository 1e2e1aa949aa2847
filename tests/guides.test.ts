// A guide's files import each other, so `docs.test.ts`, which runs each block alone, leaves them out.
import assert from "node:assert/strict";
import { fileURLToPath } from "node:url";
import { output } from "../scripts/commands.ts";
import { startServer } from "../scripts/nats_server.ts";

const CONFIG = ["--config", fileURLToPath(new URL("deno.json", import.meta.url))];

Deno.test("the service guide's files pass their tests, and run on a server", async () => {
  const guide = await Deno.readTextFile(new URL("../docs/guides/service.md", import.meta.url));
  await using server = await startServer();
  const options = { cwd: await Deno.makeTempDir(), env: { NATS_URL: server.url, NO_COLOR: "1" } };
  try {
    for (const [, name, code] of guide.matchAll(/^```ts (\S+)\n([^]*?)^```/gm)) {
      await Deno.writeTextFile(`${options.cwd}/${name}`, code);
    }
    const deno = (command: string, ...args: string[]) =>
      output(Deno.execPath(), [command, ...CONFIG, ...args], options);
    assert.match(await deno("test", "service.test.ts"), /3 passed/);
    assert.match(await deno("run", "--check", "-A", "main.ts"), /502 the carrier failed/);
  } finally {
    await Deno.remove(options.cwd, { recursive: true });
  }
});
