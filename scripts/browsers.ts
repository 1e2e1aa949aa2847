/** Finds Chromium and Firefox. As root or in CI, it installs the distribution's package. */

import { output, runs } from "./commands.ts";

export type BrowserName = "Chromium" | "Firefox";

const BROWSERS = {
  Chromium: {
    variable: "CHROMIUM",
    commands: ["chromium", "chromium-browser", "google-chrome", "google-chrome-stable"],
    darwin: "brew install --cask chromium",
    windows: "winget install Hibbiki.Chromium",
    debian: "chromium",
  },
  Firefox: {
    variable: "FIREFOX",
    commands: ["firefox-esr", "firefox"],
    darwin: "brew install --cask firefox",
    windows: "winget install Mozilla.Firefox",
    debian: "firefox-esr",
  },
};

/** The browser's full path, or else why there is none and how to get it. */
export type Found = { path: string; missing?: undefined } | { path?: undefined; missing: string };

export const IN_CI: boolean = /^(?:true|1)$/.test(Deno.env.get("CI") ?? "");

async function onPath(commands: string[]): Promise<string | undefined> {
  const folders = (Deno.env.get("PATH") ?? "").split(Deno.build.os === "windows" ? ";" : ":");
  for (const name of commands) {
    for (const folder of folders.filter(Boolean)) {
      if (await runs(`${folder}/${name}`, ["--version"])) return `${folder}/${name}`;
    }
  }
}

/** Installs a package as root, or in CI through `sudo`. A person's machine is left as it is. */
async function install(name: string): Promise<void> {
  const isRoot = Deno.uid() === 0;
  if (!(isRoot || IN_CI) || !await runs("apt-get", ["--version"])) return;
  const prefix = isRoot ? [] : ["sudo", "-n"];
  const apt = (...args: string[]) => {
    const [command, ...rest] = [...prefix, "apt-get", "-o", "DPkg::Lock::Timeout=300", ...args];
    return output(command, rest, { env: { DEBIAN_FRONTEND: "noninteractive" }, stdin: "null" });
  };
  console.error(`Installing ${name} with apt-get`);
  // One unreachable source fails the update, yet the package may be in another.
  await apt("update").catch(() => {});
  await apt("install", "-y", "--no-install-recommends", name);
}

/** The browser to run: the one in its variable, the PATH's, or the distribution's. */
export async function findBrowser(name: BrowserName): Promise<Found> {
  const { variable, commands, debian, ...lines } = BROWSERS[name];
  const chosen = Deno.env.get(variable);
  if (chosen) {
    if (await runs(chosen, ["--version"])) return { path: chosen };
    throw new Error(`${variable} is "${chosen}", which does not run`);
  }
  const path = await onPath(commands) ??
    await install(debian).then(
      () => onPath(commands),
      (error) => void console.error(error.message),
    );
  if (path) return { path };
  const line = lines[Deno.build.os as keyof typeof lines] ?? `sudo apt-get install ${debian}`;
  return { missing: `${name} was not found. Set ${variable} to its path, or install it: ${line}` };
}
