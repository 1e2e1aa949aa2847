/** Finds Chromium, or installs the distribution's package where that is possible. */

import { output, runs } from "./commands.ts";

const NAMES = ["chromium", "chromium-browser", "google-chrome", "google-chrome-stable"];

const INSTALL: Record<string, string> = {
  darwin: "brew install --cask chromium",
  windows: "winget install Hibbiki.Chromium",
  other: "sudo apt-get install chromium",
};

/** The browser's full path, or else why there is none and how to get it. */
export type Chromium = { path: string; missing?: undefined } | {
  path?: undefined;
  missing: string;
};

async function onPath(): Promise<string | undefined> {
  const folders = (Deno.env.get("PATH") ?? "").split(Deno.build.os === "windows" ? ";" : ":");
  for (const name of NAMES) {
    for (const folder of folders.filter(Boolean)) {
      if (await runs(`${folder}/${name}`, ["--version"])) return `${folder}/${name}`;
    }
  }
}

/** Installs the package as root, or through a `sudo` that asks for no password. */
async function install(): Promise<void> {
  if (!await runs("apt-get", ["--version"])) return;
  const prefix = Deno.uid() === 0 ? [] : ["sudo", "-n"];
  const apt = (...args: string[]) => {
    const [command, ...rest] = [...prefix, "apt-get", "-o", "DPkg::Lock::Timeout=300", ...args];
    return output(command, rest, { env: { DEBIAN_FRONTEND: "noninteractive" }, stdin: "null" });
  };
  console.error("Installing Chromium with apt-get");
  // One unreachable source fails the update, yet the package may be in another.
  await apt("update").catch(() => {});
  await apt("install", "-y", "--no-install-recommends", "chromium");
}

/** The browser to run: `CHROMIUM`, the PATH's, or the distribution's. */
export async function findChromium(): Promise<Chromium> {
  const chosen = Deno.env.get("CHROMIUM");
  if (chosen) {
    if (await runs(chosen, ["--version"])) return { path: chosen };
    throw new Error(`CHROMIUM is "${chosen}", which does not run`);
  }
  const path = await onPath() ??
    await install().then(onPath, (error) => void console.error(error.message));
  if (path) return { path };
  const line = INSTALL[Deno.build.os] ?? INSTALL.other;
  return { missing: `Chromium was not found. Set CHROMIUM to its path, or install it: ${line}` };
}
