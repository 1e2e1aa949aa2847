/** Starts real nats-servers on loopback, for the demo, the tests and the benchmarks. */

import { type Background, background, freePort, reservePort } from "./commands.ts";
import { natsBinary } from "./nats_binary.ts";

export interface NatsServer extends AsyncDisposable {
  /** `nats://127.0.0.1:port` */
  url: string;
  /** `ws://127.0.0.1:port` */
  wsUrl: string;
  /** Stops the process and keeps its data. */
  halt(signal?: Deno.Signal): Promise<void>;
  /** Starts it again after `halt`, with the same ports and data. */
  start(): Promise<void>;
  /** Stops it and removes its data. */
  stop(): Promise<void>;
  /** What it has logged since it last started. */
  log(): Promise<string>;
}

export interface ServerOptions {
  /** More lines for the configuration file. */
  config?: string;
  /** More settings for its `jetstream` block. */
  jetstream?: string;
  /** By default, a free one. */
  port?: number;
  /** By default, a free one. */
  wsPort?: number;
}

let binary: Promise<string> | undefined;

/** Starts a server with JetStream and WebSocket, on free ports that stay its own while it is halted. */
export async function startServer(options: ServerOptions = {}): Promise<NatsServer> {
  const command = await (binary ??= natsBinary());
  const dir = await Deno.makeTempDir({ prefix: "msgpipe-nats-" });
  const reserved = new DisposableStack();
  const reserve = () => reserved.use(reservePort()).port;
  const ports = { client: options.port ?? reserve(), websocket: options.wsPort ?? reserve() };
  let process: Background;

  async function start(): Promise<void> {
    await Deno.writeTextFile(`${dir}/log`, "");
    await Deno.writeTextFile(
      `${dir}/nats.conf`,
      `listen: "127.0.0.1:${ports.client}"
       log_file: ${JSON.stringify(`${dir}/log`)}
       websocket { listen: "127.0.0.1:${ports.websocket}", no_tls: true }
       jetstream { store_dir: ${JSON.stringify(dir)}, ${options.jetstream ?? ""} }
       ${options.config ?? ""}`,
    );
    process = background(command, { args: ["-c", `${dir}/nats.conf`], stdout: "null" }, dir);
    let ended = false;
    process.child.status.then(() => ended = true);
    for (const deadline = Date.now() + 30_000;;) {
      const log = await Deno.readTextFile(`${dir}/log`);
      if (log.includes("Server is ready")) return;
      if (ended || Date.now() > deadline) {
        await stop();
        throw new Error(`nats-server did not start:\n${log}`);
      }
      await new Promise((resolve) => setTimeout(resolve, 5));
    }
  }

  async function stop(): Promise<void> {
    await process.stop();
    reserved.dispose();
    await Deno.remove(dir, { recursive: true }).catch(() => {});
  }

  await start();
  return {
    url: `nats://127.0.0.1:${ports.client}`,
    wsUrl: `ws://127.0.0.1:${ports.websocket}`,
    halt: (signal = "SIGTERM") => process.stop(signal),
    start,
    stop,
    log: () => Deno.readTextFile(`${dir}/log`),
    [Symbol.asyncDispose]: stop,
  };
}

/** Starts three clustered servers, named `n0` to `n2`. */
export function startCluster(): Promise<NatsServer[]> {
  const ports = [freePort(), freePort(), freePort()];
  const routes = ports.map((port) => `"nats://127.0.0.1:${port}"`);
  return Promise.all(ports.map((port, index) =>
    startServer({
      config: `server_name: n${index}
               cluster { name: test, listen: "127.0.0.1:${port}", routes: [${routes}] }`,
    })
  ));
}
