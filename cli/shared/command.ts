/** What a command is made of, and its help. */

import type { Arguments, Syntax } from "./arguments.ts";
import { table } from "./terminal.ts";

export interface Command extends Syntax {
  summary: string;
  /** The forms of its arguments, after its name. */
  usage: string[];
  /** Whole arguments, after its name. The first is shown in the overview too. */
  examples: string[];
  /** Returns the exit code. */
  run(args: Arguments): Promise<number>;
}

export function helpOf({ name, summary, usage, flags, examples }: Command): string[] {
  const sections = Object.entries(flags).flatMap(([title, group]) => [
    "",
    `${title}:`,
    ...table(
      Object.entries(group).map(([flag, { short, value, help, byDefault, env }]) => [
        "",
        [short && `-${short},`, `--${flag}`, value].filter(Boolean).join(" "),
        [help, env && `[$${env}]`, byDefault && `(default: ${byDefault})`].filter(Boolean).join(
          " ",
        ),
      ]),
    ),
  ]);
  const calls = (list: string[]) => list.map((rest) => `  msgpipe ${name} ${rest}`);
  return [summary, "", "Usage:", ...calls(usage), ...sections, "", "Examples:", ...calls(examples)];
}
