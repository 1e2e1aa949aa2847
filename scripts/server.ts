// `deno task server [port]`: a nats-server with JetStream on loopback, until Ctrl+C. It keeps no data.

import { startServer } from "./nats_server.ts";

const server = await startServer({ port: Number(Deno.args[0] ?? 4222) });
console.log(`nats-server is listening on ${server.url}. Ctrl+C stops it, and removes its data.`);
