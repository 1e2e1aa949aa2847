// Fetches what the tests need, once, before they start side by side and would each do so.

import { findBrowser } from "./browsers.ts";
import { natsBinary } from "./nats_binary.ts";

await natsBinary();
await findBrowser("Chromium");
