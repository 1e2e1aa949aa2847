/** The source of a release, out of this repository's history, to compare with. */

import { existsSync } from "node:fs";
import { fileURLToPath } from "node:url";
import { output } from "../scripts/commands.ts";

const ROOT = new URL("..", import.meta.url);

/**
 * Imports one of its files, by default from version 0.1.0. The first call unpacks the release into
 * `.cache`, and needs a full clone.
 */
export async function importReleased<Module>(path: string, commit = "d2ab5ef"): Promise<Module> {
  const folder = new URL(`.cache/released-${commit}/`, ROOT);
  if (!existsSync(new URL(path, folder))) {
    await Deno.mkdir(folder, { recursive: true });
    const archive = fileURLToPath(new URL("source.tar", folder));
    await output("git", ["archive", "-o", archive, commit, "mod.ts", "src"], { cwd: ROOT });
    await output("tar", ["-xf", archive], { cwd: folder });
  }
  return import(new URL(path, folder).href);
}
