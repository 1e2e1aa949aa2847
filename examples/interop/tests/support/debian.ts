/** Programs from Debian's packages, for a machine that lacks them. It needs no root. */

import { output } from "../../../../scripts/commands.ts";
import { unpack } from "../../../../scripts/nats_binary.ts";

async function isInstalled(name: string): Promise<boolean> {
  const status = await output("dpkg-query", ["-W", "-f=${db:Status-Status}", name]).catch(String);
  return status.startsWith("installed");
}

/** Unpacks a package and those of its libraries that are missing. Run its programs with `env`. */
export async function unpackWithLibraries(name: string, libraries: string[]) {
  const folders = [];
  const triplet = `${Deno.build.arch}-linux-gnu`;
  for (const library of libraries) {
    if (await isInstalled(library)) continue;
    const root = await unpack(library);
    folders.push(`${root}/usr/lib/${triplet}`, `${root}/lib/${triplet}`);
  }
  return { root: await unpack(name), env: { LD_LIBRARY_PATH: folders.join(":") } };
}
