/** Runs an example as a user would, in a process of its own. */

import { fileURLToPath } from "node:url";
import { launchProgram } from "../../../../tests/support/program.ts";

const EXAMPLES = fileURLToPath(new URL("../..", import.meta.url));

/** The signals on which every example stops cleanly: Ctrl-C's, and a service manager's. */
export const STOP_SIGNALS = ["SIGINT", "SIGTERM"] as const;

/** Starts `deno run -A` with these arguments. Use it with `await using`. */
export function launch(args: string[], env: Record<string, string> = {}) {
  return launchProgram(Deno.execPath(), {
    args: ["run", "-A", "--quiet", ...args],
    cwd: EXAMPLES,
    env: { NO_COLOR: "1", ...env },
  });
}

/** Starts an example that keeps running, and waits for the line that says it is ready. */
export async function start(args: string[], env: Record<string, string>) {
  const program = launch(args, env);
  try {
    await program.waitFor(() => program.output.stdout.includes("\n"));
  } catch (error) {
    await program[Symbol.asyncDispose]();
    throw error;
  }
  return program;
}

/** Runs an example to its end. */
export async function finish(args: string[], env: Record<string, string> = {}) {
  await using program = launch(args, env);
  return { code: await program.exitCode(), ...program.output };
}
