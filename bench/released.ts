/** The source of version 0.1.0, out of this repository's history, to compare with. */

import { existsSync } from "node:fs";
import { fileURLToPath } from "node:url";
import { output } from "../scripts/commands.ts";

const COMMIT = "d2ab5ef";
const ROOT = new URL("..", import.meta.url);
const FOLDER = new URL(`.cache/released-${COMMIT}/`, ROOT);

/** Imports one of its files. The first call unpacks it into `.cache`, and needs a full clone. */
export async function importReleased<Module>(path: string): Promise<Module> {
  if (!existsSync(new URL(path, FOLDER))) {
    await Deno.mkdir(FOLDER, { recursive: true });
    const archive = fileURLToPath(new URL("source.tar", FOLDER));
    await output("git", ["archive", "-o", archive, COMMIT, "mod.ts", "src"], { cwd: ROOT });
    await output("tar", ["-xf", archive], { cwd: FOLDER });
  }
  return import(new URL(path, FOLDER).href);
}
