/** Projects outside the checkout, as a user would make them. */

import { cpSync, mkdirSync, rmSync } from "node:fs";
import { basename, dirname } from "node:path";
import { fileURLToPath } from "node:url";
import { output } from "../../scripts/commands.ts";
import manifest from "../../package.json" with { type: "json" };
import { README, type Recipe } from "./manual.ts";
import { shared } from "./side_by_side.ts";

export const ROOT = fileURLToPath(new URL("../..", import.meta.url));
export const SCRATCH = await Deno.makeTempDir({ prefix: "msgpipe-install-" });
addEventListener("unload", () => rmSync(SCRATCH, { recursive: true, force: true }));

const SETTINGS = {
  NO_COLOR: "1",
  NODE_COMPILE_CACHE: `${SCRATCH}/compile-cache`,
  npm_config_audit: "false",
  npm_config_fund: "false",
  // The registry is asked about each package once in a run, and not once for each project.
  npm_config_cache: `${SCRATCH}/npm-cache`,
  npm_config_prefer_offline: "true",
};

interface ProjectOptions {
  /** A folder whose programs come first on the PATH, such as another version of Node. */
  bin?: string;
  /** The `type` in its package.json. With `null`, it has no such file. */
  type?: "module" | "commonjs" | null;
}

/** An empty project beside the clone. */
export function project(name: string, { bin, type = "module" }: ProjectOptions = {}) {
  const dir = `${SCRATCH}/${name}`;
  mkdirSync(dir);
  const PATH = [bin, dirname(Deno.execPath()), Deno.env.get("PATH")].filter(Boolean).join(":");
  const env = { ...SETTINGS, PATH };

  const read = (file: string) => Deno.readTextFileSync(`${dir}/${file}`);
  function write(file: string, content: string | object): void {
    mkdirSync(dirname(`${dir}/${file}`), { recursive: true });
    const text = typeof content === "string" ? content : JSON.stringify(content);
    Deno.writeTextFileSync(`${dir}/${file}`, text);
  }
  /** Copies in the files of a folder under tests/install. */
  const copy = (folder: string) =>
    cpSync(`${ROOT}tests/install/${folder}`, dir, { recursive: true });
  /** Runs a shell script in the project, and returns what it printed. */
  const sh = (script: string, variables: Record<string, string> = {}) =>
    output("sh", ["-ec", script], {
      cwd: dir,
      env: { ...env, ...variables },
      stdin: "null",
      signal: AbortSignal.timeout(600_000),
    });
  const install = (...specs: string[]) => sh(`npm install '${specs.join("' '")}'`);
  /** Writes the recipes' files, and then runs their commands. */
  async function follow(...recipes: Recipe[]): Promise<void> {
    for (const { files } of recipes) {
      for (const [file, content] of Object.entries(files)) write(file, content);
    }
    for (const { script } of recipes) await sh(script);
  }

  if (type) write("package.json", { private: true, type });
  return { dir, env, read, write, copy, sh, install, follow };
}

export type Project = ReturnType<typeof project>;

/** A git repository of the working tree, changes included: `../msgpipe` to every project. */
export const clone = shared(async () => {
  const cwd = `${SCRATCH}/msgpipe`;
  const skipped = [".git", ".cache", "dist", "node_modules"];
  cpSync(ROOT, cwd, { recursive: true, filter: (path) => !skipped.includes(basename(path)) });
  const author = ["-c", "user.name=test", "-c", "user.email=test@localhost"];
  for (const args of [["init"], ["add", "."], [...author, "commit", "--no-gpg-sign", "-m", "."]]) {
    await output("git", args, { cwd });
  }
  return cwd;
});

/** Packs the clone as the README says. Returns the tarball's path. */
export const tarball = shared(async () => {
  const dir = await clone();
  await project("packing").sh(README.pack);
  return `${dir}/msgpipe-msgpipe-${manifest.version}.tgz`;
});

/** A project that has followed the README's install. */
export async function installed(
  name: string,
  options: ProjectOptions & { manager?: "npm" | "pnpm" } = {},
): Promise<Project> {
  await tarball();
  const made = project(name, options);
  await made.sh(README[options.manager ?? "npm"]);
  return made;
}
