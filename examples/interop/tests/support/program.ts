/** Runs an example as a user would, in a process of its own. */

import assert from "node:assert/strict";
import { fileURLToPath } from "node:url";
import { background } from "../../../../scripts/commands.ts";
import { until } from "../../../../tests/support/basics.ts";

const EXAMPLES = fileURLToPath(new URL("../..", import.meta.url));
const PATIENCE_MS = 60_000;

/** The signals on which every example stops cleanly: Ctrl-C's, and a service manager's. */
export const STOP_SIGNALS = ["SIGINT", "SIGTERM"] as const;

/** Starts `deno run -A` with these arguments. Use it with `await using`. */
export function launch(args: string[], env: Record<string, string> = {}) {
  const process = background(Deno.execPath(), {
    args: ["run", "-A", "--quiet", ...args],
    cwd: EXAMPLES,
    env: { NO_COLOR: "1", ...env },
    stdout: "piped",
    stderr: "piped",
  });
  const output = { stdout: "", stderr: "" };
  let code: number | undefined;
  const ended = Promise.all((["stdout", "stderr"] as const).map(async (name) => {
    for await (const text of process.child[name].pipeThrough(new TextDecoderStream())) {
      output[name] += text;
    }
  })).then(async () => code = (await process.child.status).code);

  /** Waits for the condition. If the program ends or time runs out first, shows its output. */
  async function waitFor(condition: () => unknown): Promise<void> {
    let held: unknown;
    await until(async () => {
      const over = code !== undefined;
      return (held = await condition()) || over;
    }, PATIENCE_MS).catch((error) => output.stderr += `\n${error}`);
    assert(held, `never came true: ${condition}\n${output.stdout}${output.stderr}`);
  }

  async function exitCode(): Promise<number> {
    await waitFor(() => code !== undefined);
    return code!;
  }

  return {
    output,
    waitFor,
    exitCode,
    /** Waits until it has printed this, on either stream. */
    prints: (text: RegExp) => waitFor(() => text.test(output.stdout + output.stderr)),
    /** Sends the signal, by default Ctrl-C's, and returns the exit code. */
    interrupt(signal: Deno.Signal = "SIGINT"): Promise<number> {
      process.child.kill(signal);
      return exitCode();
    },
    async [Symbol.asyncDispose]() {
      await process.stop();
      await ended;
    },
  };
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
