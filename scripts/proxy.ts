/** A TCP proxy on loopback, for cutting, stalling and slowing the link to a server of our own. */

import { type AddressInfo, connect, createServer, type Socket } from "node:net";

export interface Proxy extends AsyncDisposable {
  /** `nats://127.0.0.1:port` */
  url: string;
  /** Cuts every connection. What is on its way is lost, and clients may connect again. */
  cut(): void;
  /** Passes nothing on and closes nothing, as a half-open link does, until `resume`. */
  stall(): void;
  /** What was sent meanwhile arrives late, unless its connection was cut. */
  resume(): void;
  /** The delay in each direction. It may be changed at any time. */
  delayMs: number;
  /** Sees each chunk before it is passed on, and drops it by returning false. */
  filter?: (text: string, to: "server" | "client") => boolean;
}

/** Passes connections on to the server at `url`, with `delayMs` in each direction. */
export async function startProxy(url: string, delayMs = 0): Promise<Proxy> {
  const sockets = new Set<Socket>();
  let isStalled = false;
  function relay(from: Socket, to: Socket, side: "server" | "client"): void {
    sockets.add(from.setNoDelay());
    if (isStalled) from.pause();
    // Each timer sends the oldest chunk, so that a lower delay lets none overtake another.
    const delayed: Uint8Array[] = [];
    from.on("data", (chunk: Uint8Array) => {
      if (proxy.filter?.(new TextDecoder().decode(chunk), side) === false) return;
      if (proxy.delayMs === 0 && delayed.length === 0) return void to.write(chunk);
      delayed.push(chunk);
      setTimeout(() => to.destroyed || to.write(delayed.shift()!), proxy.delayMs);
    });
    from.on("error", () => {}).on("close", () => (sockets.delete(from), to.destroy()));
  }
  const listener = createServer((client) => {
    const server = connect(Number(new URL(url).port), "127.0.0.1");
    relay(client, server, "server");
    relay(server, client, "client");
  });
  await new Promise<void>((resolve) => listener.listen(0, "127.0.0.1", resolve));
  const proxy: Proxy = {
    url: `nats://127.0.0.1:${(listener.address() as AddressInfo).port}`,
    cut: () => sockets.forEach((socket) => socket.destroy()),
    stall() {
      isStalled = true;
      sockets.forEach((socket) => socket.pause());
    },
    resume() {
      isStalled = false;
      sockets.forEach((socket) => socket.resume());
    },
    delayMs,
    async [Symbol.asyncDispose]() {
      proxy.cut();
      await new Promise((resolve) => listener.close(resolve));
    },
  };
  return proxy;
}
