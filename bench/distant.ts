// A proxy that adds 10 ms each way, in a process of its own. It prints its URL.

import { startProxy } from "../scripts/proxy.ts";

console.log((await startProxy(Deno.args[0], 10)).url);
