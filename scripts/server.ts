// `deno task server [port] [WebSocket port]`: a nats-server with JetStream on loopback, until
// Ctrl+C. It keeps no data.

import { startServer } from "./nats_server.ts";

function portOf(given: string): number {
  const port = Number(given);
  if (Number.isInteger(port) && port >= 1 && port <= 65535) return port;
  console.error(`the port must be a whole number from 1 to 65535, and is "${given}"`);
  Deno.exit(2);
}

const [port = 4222, wsPort] = Deno.args.map(portOf);
const server = await startServer({ port, wsPort });
console.log(
  `nats-server is listening on ${server.url}, and for pages on ${server.wsUrl}. ` +
    "Ctrl+C stops it, and removes its data.",
);
