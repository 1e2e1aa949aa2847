/** Programs from conda-forge, installed into the git-ignored cache. */

import { existsSync } from "node:fs";
import { fileURLToPath } from "node:url";
import { output, runs } from "./commands.ts";

const CACHE = fileURLToPath(new URL("../.cache", import.meta.url));

/** Whether micromamba, which installs them, is on the PATH. */
export const HAS_MICROMAMBA: boolean = await runs("micromamba", ["--version"]);

/** Installs run one after another, because they share micromamba's own cache. */
let lastInstall: Promise<unknown> = Promise.resolve();

/** The path of a program in a package such as `nodejs=24`, which is installed on first use. */
export async function fromCondaForge(spec: string, program: string): Promise<string> {
  const prefix = `${CACHE}/conda-${spec.replace(/[^\w.]+/g, "-")}`;
  const path = `${prefix}/bin/${program}`;
  if (!existsSync(path)) {
    const args = [
      "create",
      "--yes",
      "--prefix",
      prefix,
      "--override-channels",
      "-c",
      "conda-forge",
    ];
    const install = () => output("micromamba", [...args, spec]);
    await (lastInstall = lastInstall.then(install, install));
  }
  return path;
}
