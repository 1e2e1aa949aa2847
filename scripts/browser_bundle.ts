import { fileURLToPath } from "node:url";
import { output } from "./commands.ts";

const ROOT = fileURLToPath(new URL("..", import.meta.url));

/** A module and all that it imports, packages too, as one script for a browser. */
export function bundleForBrowser(entry: URL): Promise<string> {
  const args = ["bundle", "--quiet", "--platform=browser", fileURLToPath(entry)];
  return output(Deno.execPath(), args, { cwd: ROOT });
}
