/** Loads a pipeline file for a command. */

import process from "node:process";
import { checkPipeline } from "../../src/config/load.ts";
import { ConfigError, type Mistake } from "../../src/config/reading/mistakes.ts";
import type { Pipeline } from "../../src/core/pipeline.ts";
import type { Connection } from "../../src/internal/connection.ts";
import { type Arguments, type Flags, readBytes } from "../shared/arguments.ts";
import { EXIT, Failure, usageError } from "../shared/failure.ts";
import { refuseMissingPackages } from "../shared/peers.ts";
import { counted, log } from "../shared/terminal.ts";

export const VAR_FLAG: Flags = {
  var: {
    value: "NAME[=VALUE]",
    repeats: true,
    help: "the value of ${NAME} in the file; with no value, from the environment",
  },
};

/** A file, and what is wrong with it. It has a pipeline if it has no mistakes. */
export interface Loaded {
  file: string;
  pipeline?: Pipeline;
  mistakes: readonly Mistake[];
  warnings: readonly Mistake[];
}

/** The one file that the arguments name. */
export function fileOf({ positionals }: Arguments): string {
  if (positionals.length === 1) return positionals[0];
  throw usageError("give one pipeline file; see --help");
}

function varsOf(args: Arguments): Record<string, string> {
  return Object.fromEntries(
    args.all("var").map((pair) => {
      const [name, value = process.env[name]] = pair.split(/=(.*)/s);
      if (!/^[A-Za-z_]\w*$/.test(name)) throw usageError("--var must be NAME=VALUE, or a NAME");
      if (value === undefined) {
        throw usageError(`--var ${name} has no value, and $${name} is not set`);
      }
      return [name, value];
    }),
  );
}

export async function load(file: string, args: Arguments, nc: Connection): Promise<Loaded> {
  const options = { nc, vars: varsOf(args) };
  const source = await readBytes(file);
  try {
    return { file, mistakes: [], ...await checkPipeline(source, options) };
  } catch (error) {
    refuseMissingPackages(`${error}`);
    if (!(error instanceof ConfigError)) throw error;
    const mistakes = error.mistakes.map((mistake) => ({
      ...mistake,
      message: mistake.message.replace(`pass it in "vars"`, "give it with --var"),
    }));
    return { file, mistakes, warnings: [] };
  }
}

/** A line for each mistake and warning, in the form that editors can jump to. */
export function problemLines({ file, mistakes, warnings }: Loaded): string[] {
  const line = (kind: string) => ({ line = 1, path, message }: Mistake) =>
    `${file}:${line}: ${kind}${path && `${path}: `}${message}`;
  return [...mistakes.map(line("")), ...warnings.map(line("warning: "))];
}

/** Reports the file's problems, and throws if it cannot be used. */
export function pipelineOf(loaded: Loaded): Pipeline {
  problemLines(loaded).forEach(log);
  if (loaded.pipeline) return loaded.pipeline;
  throw new Failure(
    EXIT.mistakes,
    `${loaded.file} has ${counted(loaded.mistakes.length, "mistake")}`,
  );
}
