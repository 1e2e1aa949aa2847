/** Runs a program as a user would, in a process of its own. */

import assert from "node:assert/strict";
import { background } from "../../scripts/commands.ts";
import { until } from "./basics.ts";

const PATIENCE_MS = 60_000;

/** Starts the command, and collects what it prints. Use it with `await using`. */
export function launchProgram(command: string, options: Deno.CommandOptions) {
  const process = background(command, { ...options, stdout: "piped", stderr: "piped" });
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
    child: process.child,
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
