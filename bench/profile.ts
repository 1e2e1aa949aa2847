/** Runs `profiled.ts` on Deno and on Node. */

import { startServer } from "../scripts/nats_server.ts";
import { onDenoAndNode } from "./runtimes.ts";

await using server = await startServer();
// With inlining, the time of `JSON.parse` is put down to whichever function has swallowed its caller.
const flags = ["--no-turbo-inlining", "--no-maglev-inlining"];
await onDenoAndNode("profiled", { NATS_URL: server.url }, flags);
