/** Writes `pipeline.schema.json` from the definitions that the loader reads by. */

import { pipelineSchema } from "@msgpipe/msgpipe/config";
import { output } from "./commands.ts";
import { fileURLToPath } from "node:url";

const path = fileURLToPath(new URL("../pipeline.schema.json", import.meta.url));
await Deno.writeTextFile(path, JSON.stringify(pipelineSchema(), null, 2));
await output(Deno.execPath(), ["fmt", path]);
