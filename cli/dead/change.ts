/** The two commands that change a dead-letter stream. */

import process from "node:process";
import { createInterface } from "node:readline";
import {
  DamagedDeadLetter,
  type ReadableDeadLetter,
} from "../../src/jetstream/dead_letters/stored_dead_letter.ts";
import type { Arguments, Flags } from "../shared/arguments.ts";
import type { Command } from "../shared/command.ts";
import { CONNECTION_FLAGS } from "../shared/connect.ts";
import { EXIT, Failure, usageError } from "../shared/failure.ts";
import { counted, log, showProgress } from "../shared/terminal.ts";
import { applyToAll } from "./apply.ts";
import { FILTER_FLAGS } from "./filters.ts";
import { type Chosen, Selection } from "./selection.ts";

const USAGE = ["STREAM ID...", "STREAM (filters | --all)"];
const COMMON_FLAGS: Flags = {
  all: { help: "choose every dead letter in the stream" },
  "dry-run": { help: "list the chosen dead letters, and change nothing" },
  json: { help: "print the counts as JSON; with --dry-run, first a line for each dead letter" },
};

export const redrive: Command = {
  name: "dead redrive",
  summary: "Sends dead letters back, in order, to the consumers that failed them.",
  usage: USAGE,
  flags: {
    Options: {
      ...COMMON_FLAGS,
      rate: { value: "N", help: "send at most this many a second" },
      data: { value: "FILE", help: "replace the payload; needs exactly one id" },
      header: {
        value: "NAME:VALUE",
        repeats: true,
        help: "set a header; with no value, remove it",
      },
    },
    "Only dead letters": FILTER_FLAGS,
    Connection: CONNECTION_FLAGS,
  },
  examples: [
    "DEAD --group 3fa94c1e --rate 100",
    "DEAD --text ECONNREFUSED --newer-than 2h --dry-run",
    "DEAD 17 --data order.json",
  ],

  async run(args) {
    const selection = selectionOf(args);
    if (selection.ids.length !== 1) args.forbid(["data"], "needs the id of exactly one letter");
    const changes = { data: await args.file("data"), headers: args.headers() };
    const rate = args.count("rate");
    return await selection.open("dead redrive", async (store) => {
      store.requireDeletes();
      await selection.requireOneStream(store);
      return applyToAll(args, selection.deadLetters(store), {
        verb: "send back",
        past: "sent back",
        key: "sent",
        rate,
        check: (deadLetter) => readable(deadLetter).dryRun(changes),
        apply: (deadLetter) => readable(deadLetter).redrive(changes),
      });
    });
  },
};

export const discard: Command = {
  name: "dead discard",
  summary: "Removes dead letters permanently.",
  usage: USAGE,
  flags: {
    Options: { ...COMMON_FLAGS, yes: { short: "y", help: "do not ask first" } },
    "Only dead letters": FILTER_FLAGS,
    Connection: CONNECTION_FLAGS,
  },
  examples: ["DEAD 17 18", "DEAD --code 400 --older-than 7d --yes"],

  async run(args) {
    const selection = selectionOf(args);
    const mustAsk = !args.has("yes") && !args.has("dry-run");
    if (mustAsk && !process.stdin.isTTY) {
      throw usageError("there is no terminal to ask on; give --yes, or look first with --dry-run");
    }
    return await selection.open("dead discard", async (store) => {
      store.requireDeletes();
      await selection.requireOneStream(store);
      // The store ends where the stream did when it was opened, so no later dead letter goes
      // uncounted.
      if (mustAsk) await confirm(selection.deadLetters(store), store.name);
      return applyToAll(args, selection.deadLetters(store), {
        verb: "discard",
        past: "discarded",
        key: "discarded",
        apply: (deadLetter) => deadLetter.discard(),
      });
    });
  },
};

function selectionOf(args: Arguments): Selection {
  const selection = new Selection(args);
  if (selection.isEverything === args.has("all")) return selection;
  throw usageError("choose the letters by their ids, by filters such as --group, or with --all");
}

function readable(deadLetter: Chosen): ReadableDeadLetter {
  if (deadLetter instanceof DamagedDeadLetter) throw deadLetter.problem;
  return deadLetter;
}

async function confirm(deadLetters: AsyncIterable<Chosen>, stream: string): Promise<void> {
  let count = 0;
  for await (const _ of deadLetters) {
    count++;
    showProgress(() => `Found ${counted(count, "letter")}`);
  }
  if (count === 0) return;
  log(`Discard ${counted(count, "letter")} of ${stream} for good? [y/N]`);
  const lines = createInterface({ input: process.stdin, terminal: false });
  const { value: answer = "" } = await lines[Symbol.asyncIterator]().next();
  lines.close();
  if (!/^y(?:es)?$/i.test(answer.trim())) throw new Failure(EXIT.failed, "nothing was discarded");
}
