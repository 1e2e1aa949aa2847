import { messageOf } from "../../src/internal/text/show.ts";
import { DamagedDeadLetter } from "../../src/jetstream/dead_letters/stored_dead_letter.ts";
import type { Command } from "../shared/command.ts";
import { CONNECTION_FLAGS } from "../shared/connect.ts";
import { EXIT } from "../shared/failure.ts";
import {
  clearProgress,
  counted,
  log,
  outputClosed,
  print,
  printJson,
  showProgress,
  table,
} from "../shared/terminal.ts";
import { FILTER_FLAGS } from "./filters.ts";
import { Groups, MAX_GROUPS } from "./groups.ts";
import { type Chosen, Selection } from "./selection.ts";
import { errorCell, NO_STEP, printLine, timeOf } from "./views.ts";

export const ls: Command = {
  name: "dead ls",
  summary: "Lists a stream's dead letters, grouped by consumer, step and error.",
  usage: ["STREAM [filters]"],
  flags: {
    Options: {
      letters: { help: "list each dead letter with its id, instead of the groups" },
      json: { help: "print JSON; with --letters, a line for each dead letter" },
    },
    "Only dead letters": FILTER_FLAGS,
    Connection: CONNECTION_FLAGS,
  },
  examples: [
    "DEAD",
    "DEAD --letters --group 3fa94c1e",
    "DEAD --letters --contains evt_3",
    "DEAD --newer-than 1h --json",
  ],

  async run(args) {
    const selection = new Selection(args);
    await selection.open("dead ls", async (store) => {
      const deadLetters = selection.deadLetters(store);
      const printAll = args.has("letters") ? printEach : printGroups;
      const total = await printAll(deadLetters, args.has("json"));
      if (total === 0 && args.has("text")) {
        log("--text searches only errors. To search the messages, use --contains or --msg-id.");
      }
    });
    return EXIT.ok;
  },
};

/** Returns how many there were. */
async function printEach(deadLetters: AsyncIterable<Chosen>, asJson: boolean): Promise<number> {
  let total = 0;
  for await (const deadLetter of deadLetters) {
    total++;
    if (outputClosed.aborted) break;
    await printLine(deadLetter, asJson);
  }
  return total;
}

/** Returns how many dead letters there were. */
async function printGroups(deadLetters: AsyncIterable<Chosen>, asJson: boolean): Promise<number> {
  const all = new Groups();
  let [total, damaged] = [0, 0];
  for await (const deadLetter of deadLetters) {
    total++;
    showProgress(() => `Read ${counted(total, "letter")}`);
    if (deadLetter instanceof DamagedDeadLetter) {
      damaged++;
      log(`letter ${deadLetter.id} cannot be read: ${messageOf(deadLetter.problem)}`);
    } else all.add(deadLetter);
  }
  clearProgress();

  const { ungrouped } = all;
  const groups = all.list().map((group) => ({ ...group, code: group.code ?? null }));
  if (asJson || total === 0) {
    await (asJson ? printJson({ total, damaged, ungrouped, groups }) : print("No dead letters."));
    return total;
  }
  const heading = ["GROUP", "COUNT", "FIRST", "LAST", "EXAMPLE", "CONSUMER", "STEP", "ERROR"];
  const rows = groups.map((group) => [
    group.group,
    `${group.count}`,
    timeOf(group.first),
    timeOf(group.last),
    `${group.example}`,
    `${group.stream}.${group.consumer}`,
    group.step || NO_STEP,
    errorCell(group.code, group.error),
  ]);
  const notes = [
    `${counted(total, "letter")} in ${counted(groups.length, "group")}`,
    ...damaged ? [`${damaged} cannot be read`] : [],
    ...ungrouped ? [`${ungrouped} are past the first ${MAX_GROUPS} groups, so use a filter`] : [],
  ];
  await print(...table([heading, ...rows]), `${notes.join("; ")}.`);
  return total;
}
