/** Projects outside the checkout, as a user would make them. */

import { cpSync, rmSync } from "node:fs";
import { basename } from "node:path";
import { fileURLToPath } from "node:url";
import { output } from "../../scripts/commands.ts";

export const ROOT = fileURLToPath(new URL("../..", import.meta.url));
const SCRATCH = await Deno.makeTempDir({ prefix: "msgpipe-install-" });
addEventListener("unload", () => rmSync(SCRATCH, { recursive: true, force: true }));

/** A folder with these files, the behaviour suite and the programs in it. */
export function project(name: string, files: Record<string, string | object> = {}) {
  const dir = `${SCRATCH}/${name}`;
  cpSync(`${ROOT}tests/install/programs`, dir, { recursive: true });
  cpSync(`${ROOT}tests/behaviour/suite.ts`, `${dir}/suite.ts`);
  const read = (file: string) => Deno.readTextFileSync(`${dir}/${file}`);
  const write = (file: string, content: string | object) =>
    Deno.writeTextFileSync(
      `${dir}/${file}`,
      typeof content === "string" ? content : JSON.stringify(content),
    );
  write("behave.ts", read("behave.ts").replace("../../behaviour/", "./"));
  for (const [file, content] of Object.entries(files)) write(file, content);
  const run = (command: string, ...args: string[]) =>
    output(command, args, { cwd: dir, signal: AbortSignal.timeout(300_000) });
  const install = (...args: string[]) => run("npm", "install", "--no-audit", "--no-fund", ...args);
  return { dir, read, write, run, install };
}

export type Project = ReturnType<typeof project>;

export function npmProject(name: string): Project {
  return project(name, { "package.json": { private: true, type: "module" } });
}

/** A git repository of the working tree, changes included. Returns its path. */
export async function repository(): Promise<string> {
  const cwd = `${SCRATCH}/msgpipe`;
  const skipped = [".git", ".cache", "dist", "node_modules"];
  cpSync(ROOT, cwd, { recursive: true, filter: (path) => !skipped.includes(basename(path)) });
  const author = ["-c", "user.name=test", "-c", "user.email=test@localhost"];
  for (const args of [["init"], ["add", "."], [...author, "commit", "--no-gpg-sign", "-m", "."]]) {
    await output("git", args, { cwd });
  }
  return cwd;
}

/** Packs the repository as the README says. Returns the tarball's path. */
export async function pack(cwd: string): Promise<string> {
  await output("npm", ["install", "--no-audit", "--no-fund"], { cwd });
  const printed = await output("npm", ["pack"], { cwd });
  return `${cwd}/${printed.trim().split("\n").at(-1)}`;
}

/** Installs Node 20, the current Node and Bun from npm. Returns their paths by name. */
export async function runtimes(): Promise<Record<string, string>> {
  const { os, arch } = Deno.build;
  const arm = arch === "aarch64";
  const node = `node-${os === "darwin" && arm ? "bin-" : ""}${os}-${arm ? "arm64" : "x64"}`;
  const { dir, install } = npmProject("runtimes");
  await install(
    "--no-bin-links",
    `oldest@npm:${node}@20`,
    `current@npm:${node}@>=26`,
    `bun@npm:@oven/bun-${os}-${arm ? "aarch64" : "x64"}@1`,
  );
  const paths = {
    "Node 20": `${dir}/node_modules/oldest/bin/node`,
    "the current Node": `${dir}/node_modules/current/bin/node`,
    "Bun": `${dir}/node_modules/bun/bin/bun`,
  };
  for (const path of Object.values(paths)) await Deno.chmod(path, 0o755);
  return paths;
}
