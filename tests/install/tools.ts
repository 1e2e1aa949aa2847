/** The runtimes, package managers and compilers that the projects share. Each is installed once. */

import { chmodSync, mkdirSync, symlinkSync } from "node:fs";
import { fromCondaForge, HAS_MICROMAMBA } from "../../scripts/conda.ts";
import { shared } from "./side_by_side.ts";
import { project, SCRATCH } from "./support.ts";

const { os, arch } = Deno.build;
const isArm = arch === "aarch64";

/** Installs packages apart from any project. Returns the `node_modules` that has them. */
async function installTools(name: string, ...specs: string[]): Promise<string> {
  const { dir, sh } = project(`tools-${name}`);
  await sh(`npm install --no-bin-links --ignore-scripts '${specs.join("' '")}'`);
  return `${dir}/node_modules`;
}

function executable(path: string): string {
  chmodSync(path, 0o755);
  return path;
}

/** conda-forge's build of Node. Without micromamba, the one that npm's `node` package installs. */
async function nodeProgram(version: string): Promise<string> {
  if (HAS_MICROMAMBA) return fromCondaForge(`nodejs=${version}`, "node");
  const name = `node-${os === "darwin" && isArm ? "bin-" : ""}${os}-${isArm ? "arm64" : "x64"}`;
  return executable(`${await installTools(version, `${name}@${version}`)}/${name}/bin/node`);
}

const managers = shared(() =>
  installTools("managers", "npm9@npm:npm@9", "npm12@npm:npm@12", "pnpm@12")
);

/** A folder for the PATH, with that version of Node and pnpm. Without `npm`, the machine's is used. */
function toolchain(version: string, npm?: "npm9" | "npm12"): () => Promise<string> {
  return shared(async () => {
    const [node, modules] = await Promise.all([nodeProgram(version), managers()]);
    const bin = `${SCRATCH}/bin-${version}`;
    mkdirSync(bin);
    symlinkSync(node, `${bin}/node`);
    const { bin: { pnpm } } = JSON.parse(Deno.readTextFileSync(`${modules}/pnpm/package.json`));
    symlinkSync(executable(`${modules}/pnpm/${pnpm}`), `${bin}/pnpm`);
    for (const name of npm ? ["npm", "npx"] : []) {
      symlinkSync(executable(`${modules}/${npm}/bin/${name}-cli.js`), `${bin}/${name}`);
    }
    return bin;
  });
}

export const NODE = {
  /** The oldest that package.json allows, with the npm of its time. */
  "20.5": toolchain("20.5", "npm9"),
  /** The first that can `require` an ES module. */
  "20.19": toolchain("20.19"),
  "24": toolchain("24"),
  /** The newest, with the newest npm. */
  "26": toolchain("26", "npm12"),
};

/** The path of Bun. */
export const bun = shared(async () => {
  const name = `@oven/bun-${os}-${isArm ? "aarch64" : "x64"}`;
  return executable(`${await installTools("bun", `${name}@1`)}/${name}/bin/bun`);
});

/** The commands that run TypeScript 5.9 and 7, and the folder of 5.9. */
export const compilers = shared(async () => {
  const modules = await installTools("tsc", "ts5@npm:typescript@5.9", "ts7@npm:typescript@7");
  return {
    typescript5: `${modules}/ts5`,
    tsc5: `node ${modules}/ts5/bin/tsc`,
    tsc7: `node ${modules}/ts7/bin/tsc`,
  };
});
