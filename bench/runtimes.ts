import { fileURLToPath } from "node:url";
import { background, output } from "../scripts/commands.ts";

export const here = (file: string): string => fileURLToPath(new URL(file, import.meta.url));

/** Bundles a program of the folder `bench` in `root`. Returns the bundle's path. */
export async function bundleProgram(name: string, root: string = here("..")): Promise<string> {
  const bundled = `${root}/.cache/${name}.mjs`;
  const args = ["-q", "--config", "bench/deno.json", "--platform=deno", "-o", bundled];
  await output(Deno.execPath(), ["bundle", ...args, `bench/${name}.ts`], { cwd: root });
  return bundled;
}

/** Bundles a program of this folder, and runs that on Deno and then on Node. */
export async function onDenoAndNode(
  name: string,
  env: Record<string, string>,
  v8Flags: string[] = [],
): Promise<void> {
  const bundled = await bundleProgram(name);
  const commands = [
    [Deno.execPath(), "run", "-A", ...v8Flags.map((flag) => `--v8-flags=${flag}`), bundled],
    ["node", ...v8Flags, bundled],
  ];
  for (const [command, ...args] of commands) {
    const { success } = await background(command, { args, env, cwd: here("..") }).child.status;
    if (!success) throw new Error(`${command} ${args.join(" ")} failed`);
  }
}
