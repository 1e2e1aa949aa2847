import { fileURLToPath } from "node:url";
import { output } from "./commands.ts";

/** A module and all that it imports, packages too, as one script for a browser. */
export function bundleForBrowser(entry: URL): Promise<string> {
  const args = ["bundle", "--quiet", "--platform=browser", fileURLToPath(entry)];
  // From the module's own folder, Deno finds the deno.json that maps its imports.
  return output(Deno.execPath(), args, { cwd: new URL(".", entry) });
}
