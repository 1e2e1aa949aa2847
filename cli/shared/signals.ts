import process from "node:process";
import { EXIT } from "./failure.ts";
import { log } from "./terminal.ts";

/** Aborts on the first SIGINT or SIGTERM, so that work can be finished. A second ends the process. */
export function stopSignal(): AbortSignal {
  const stop = new AbortController();
  for (const signal of ["SIGINT", "SIGTERM"]) {
    process.on(signal, () => {
      if (stop.signal.aborted) process.exit(EXIT.interrupted);
      log("Stopping when the work in hand is done. Send the signal again to stop now.");
      stop.abort();
    });
  }
  return stop.signal;
}
