/** Serves health and metrics for `run --http`. */

import { createServer } from "node:http";
import type { AddressInfo } from "node:net";
import { messageOf, show } from "../../src/internal/text/show.ts";
import { EXIT, Failure, usageError } from "../shared/failure.ts";

export interface Address {
  host: string;
  port: number;
}

/** Reads `PORT`, which is on loopback, or `HOST:PORT`. */
export function parseAddress(text: string): Address {
  const [, host, port] = /^(?:(.*):)?(\d{1,5})$/.exec(text) ?? [];
  if (!port || Number(port) > 65_535) {
    throw usageError(`--http must be PORT or HOST:PORT, not ${show(text)}`);
  }
  return { host: host?.replace(/^\[(.*)\]$/, "$1") || "127.0.0.1", port: Number(port) };
}

/** Listens until the process ends. Returns the URL. */
export function listen(
  { host, port }: Address,
  handle: (request: Request) => Response,
): Promise<string> {
  const server = createServer(async ({ method, url }, outgoing) => {
    try {
      const response = handle(new Request(`http://localhost${url}`, { method }));
      const body = await response.text();
      outgoing.writeHead(response.status, Object.fromEntries(response.headers)).end(body);
    } catch {
      // `Request` refuses some methods and targets that a client can send.
      outgoing.writeHead(400).end();
    }
  });
  return new Promise((resolve, reject) => {
    server.on("error", (error) => {
      reject(new Failure(EXIT.setup, `cannot listen on ${host}:${port}: ${messageOf(error)}`));
    });
    server.listen(port, host, () => {
      const name = host.includes(":") ? `[${host}]` : host;
      resolve(`http://${name}:${(server.address() as AddressInfo).port}`);
    });
  });
}
