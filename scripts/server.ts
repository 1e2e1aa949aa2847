// `deno task server [port]`: a nats-server with JetStream on loopback, until Ctrl+C. It keeps no data.

import { startServer } from "./nats_server.ts";

const [given = "4222"] = Deno.args;
const port = Number(given);
if (!Number.isInteger(port) || port < 1 || port > 65535) {
  console.error(`the port must be a whole number from 1 to 65535, and is "${given}"`);
  Deno.exit(2);
}
const server = await startServer({ port });
console.log(`nats-server is listening on ${server.url}. Ctrl+C stops it, and removes its data.`);
