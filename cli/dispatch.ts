/** Finds the command that the arguments name, and runs it. */

import { unknownName } from "../src/config/reading/mistakes.ts";
import { discard, redrive } from "./dead/change.ts";
import { ls } from "./dead/ls.ts";
import { show } from "./dead/show.ts";
import { check } from "./pipeline/check.ts";
import { graph } from "./pipeline/graph.ts";
import { run } from "./pipeline/run.ts";
import { Arguments } from "./shared/arguments.ts";
import { type Command, helpOf } from "./shared/command.ts";
import { EXIT, usageError } from "./shared/failure.ts";
import { log, print, table } from "./shared/terminal.ts";
import { status } from "./status/status.ts";

const COMMANDS: Command[] = [run, check, graph, status, ls, show, redrive, discard];

/** Returns the exit code. */
export async function dispatch(words: string[]): Promise<number> {
  const command = COMMANDS.find(({ name }) =>
    name.split(" ").every((word, i) => word === words[i])
  );
  if (!command) return await withoutCommand(words);
  const args = new Arguments(command, words.slice(command.name.split(" ").length));
  if (!args.has("help")) return await command.run(args);
  await print(...helpOf(command));
  return EXIT.ok;
}

async function withoutCommand(words: string[]): Promise<number> {
  const isDead = words[0] === "dead";
  const word = words[isDead ? 1 : 0];
  if (word === undefined) {
    overview().forEach(log);
    return EXIT.usage;
  }
  if (["--help", "-h", "help"].includes(word)) {
    await print(...overview());
    return EXIT.ok;
  }
  // It is not repeated, because it may be `--password=...`.
  if (word.startsWith("-")) {
    throw usageError("the command comes before its flags; see msgpipe --help");
  }
  const known = COMMANDS.map(({ name }) => name).filter((name) =>
    !isDead || name.startsWith("dead")
  );
  throw usageError(unknownName("command", isDead ? `dead ${word}` : word, known));
}

function overview(): string[] {
  return [
    "Runs and checks msgpipe's pipeline files, shows a consumer's state, and handles dead letters.",
    "",
    "Commands:",
    ...table(COMMANDS.map(({ name, summary }) => ["", name, summary])),
    "",
    "Examples:",
    ...COMMANDS.map(({ name, examples }) => `  msgpipe ${name} ${examples[0]}`),
    "",
    "Each command has its own --help.",
    "",
    "Exit codes:",
    `  ${EXIT.ok}    done`,
    `  ${EXIT.failed}    the work failed, or some of it`,
    `  ${EXIT.usage}    wrong arguments`,
    `  ${EXIT.mistakes}    a pipeline file has mistakes`,
    `  ${EXIT.connection}    no connection, or no permission`,
    `  ${EXIT.setup}    a stream, consumer or dead letter is missing, or cannot be used`,
    `  ${EXIT.missingPackage}    a package must be installed`,
    `  ${EXIT.interrupted}  interrupted`,
  ];
}
