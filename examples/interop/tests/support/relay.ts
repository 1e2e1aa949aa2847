import { once } from "node:events";
import { type AddressInfo, connect, createServer, type Socket } from "node:net";

/** Passes TCP on to a loopback port, and can hold back what clients send. Use `await using`. */
export async function startRelay(port: number) {
  const clients = new Set<Socket>();
  const server = createServer((client) => {
    const target = connect(port, "127.0.0.1");
    clients.add(client);
    client.on("data", (bytes) => target.write(bytes));
    target.on("data", (bytes) => client.write(bytes));
    client.on("error", () => {}).on("close", () => target.destroy());
    target.on("error", () => {}).on("close", () => client.end());
  }).listen(0, "127.0.0.1");
  await once(server, "listening");
  /** Drops the connections, and with them all that was held back. */
  const cut = () => clients.forEach((client) => client.destroy());
  return {
    port: (server.address() as AddressInfo).port,
    hold: () => clients.forEach((client) => client.pause()),
    release: () => clients.forEach((client) => client.resume()),
    cut,
    async [Symbol.asyncDispose]() {
      cut();
      await once(server.close(), "close");
    },
  };
}
