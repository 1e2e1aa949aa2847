/** Runs `backlog.ts` on Deno and on Node. */

import { startServer } from "../scripts/nats_server.ts";
import { onDenoAndNode } from "./runtimes.ts";

await using server = await startServer();
await onDenoAndNode("backlog", { NATS_URL: server.url });
