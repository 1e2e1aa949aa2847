/** A real redis-server on loopback: the PATH's, or Debian's. */

import { createClient } from "redis";
import { background, runs } from "../../../../scripts/commands.ts";
import { until } from "../../../../tests/support/basics.ts";
import { unpackWithLibraries } from "./debian.ts";
import { freePort } from "./ports.ts";

/** What redis-server links to, beyond the libraries that apt itself needs. */
const LIBRARIES = ["libatomic1", "libjemalloc2", "liblzf1", "libssl3"];

async function findRedis(): Promise<{ command: string; env?: Record<string, string> }> {
  if (await runs("redis-server", ["--version"])) return { command: "redis-server" };
  const { root, env } = await unpackWithLibraries("redis-tools", LIBRARIES);
  // Debian ships one binary, which acts by the name that it is called by.
  const command = `${root}/usr/bin/redis-server`;
  await Deno.symlink("redis-check-rdb", command).catch(() => Deno.stat(command));
  return { command, env };
}

let found: ReturnType<typeof findRedis> | undefined;

/** A server that saves nothing, and a client of it. Use it with `await using`. */
export async function startRedis() {
  const { command, env } = await (found ??= findRedis());
  const port = freePort();
  const args = ["--bind", "127.0.0.1", "--port", `${port}`, "--save", ""];
  const server = background(command, { args, env, stdout: "null" });
  const url = `redis://127.0.0.1:${port}`;
  const client = createClient({ url, socket: { reconnectStrategy: false } }).on("error", () => {});
  await until(() => client.connect().catch(() => false));
  return {
    url,
    client,
    async [Symbol.asyncDispose]() {
      await client.close();
      await server.stop();
    },
  };
}
