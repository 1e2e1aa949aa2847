import { fileURLToPath } from "node:url";
import { background } from "../scripts/commands.ts";

export const here = (file: string): string => fileURLToPath(new URL(file, import.meta.url));

/** Bundles a program of this folder, and runs that on Deno and then on Node. */
export async function onDenoAndNode(
  name: string,
  env: Record<string, string>,
  v8Flags: string[] = [],
): Promise<void> {
  const bundled = here(`../.cache/${name}.mjs`);
  const commands = [
    [
      Deno.execPath(),
      "bundle",
      "-q",
      "--config",
      here("deno.json"),
      "--platform=deno",
      "-o",
      bundled,
      here(`${name}.ts`),
    ],
    [Deno.execPath(), "run", "-A", ...v8Flags.map((flag) => `--v8-flags=${flag}`), bundled],
    ["node", ...v8Flags, bundled],
  ];
  for (const [command, ...args] of commands) {
    const { success } = await background(command, { args, env, cwd: here("..") }).child.status;
    if (!success) throw new Error(`${command} ${args.join(" ")} failed`);
  }
}
