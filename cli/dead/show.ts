import { Buffer } from "node:buffer";
import { writeFile } from "node:fs/promises";
import { messageOf } from "../../src/internal/text/show.ts";
import {
  DamagedDeadLetter,
  type ReadableDeadLetter,
} from "../../src/jetstream/dead_letters/stored_dead_letter.ts";
import type { Command } from "../shared/command.ts";
import { CONNECTION_FLAGS } from "../shared/connect.ts";
import { EXIT, Failure, usageError } from "../shared/failure.ts";
import { counted, headerValue, print, printJson, table } from "../shared/terminal.ts";
import { kindOf } from "./groups.ts";
import { Selection } from "./selection.ts";
import { NO_STEP, summaryOf, timeOf } from "./views.ts";

export const show: Command = {
  name: "dead show",
  summary: "Prints one dead letter: why it failed, its headers and its payload.",
  usage: ["STREAM ID"],
  flags: {
    Options: {
      save: { value: "FILE", help: "also write its exact payload to a new file, to edit it" },
      json: { help: "print JSON" },
    },
    Connection: CONNECTION_FLAGS,
  },
  examples: ["DEAD 17", "DEAD 17 --save order.json"],

  async run(args) {
    const selection = new Selection(args);
    if (selection.ids.length !== 1) {
      throw usageError("give one dead letter's id, as dead ls prints it");
    }
    await selection.open("dead show", async (store) => {
      for await (const deadLetter of selection.deadLetters(store)) {
        if (deadLetter instanceof DamagedDeadLetter) {
          const why = messageOf(deadLetter.problem);
          throw new Failure(EXIT.failed, `letter ${deadLetter.id} cannot be read: ${why}`);
        }
        if (args.has("save")) await save(args.text("save")!, deadLetter.data);
        await (args.has("json") ? printJson(asData(deadLetter)) : printDeadLetter(deadLetter));
      }
    });
    return EXIT.ok;
  },
};

async function save(path: string, data: Uint8Array): Promise<void> {
  // A file that is there may hold a payload that has been edited already.
  await writeFile(path, data, { flag: "wx", mode: 0o600 }).catch((error) => {
    const why = error.code === "EEXIST" ? "it exists; choose another name" : messageOf(error);
    throw usageError(`cannot write ${path}: ${why}`);
  });
}

function payloadOf(data: Uint8Array): { encoding: "utf-8" | "base64"; data: string } {
  try {
    const text = new TextDecoder("utf-8", { fatal: true, ignoreBOM: true }).decode(data);
    return { encoding: "utf-8", data: text };
  } catch {
    return { encoding: "base64", data: Buffer.from(data).toString("base64") };
  }
}

function headersOf({ headers }: ReadableDeadLetter): [string, string[]][] {
  return [...headers].map(([name, values]) => [name, values.map((one) => headerValue(name, one))]);
}

function asData(deadLetter: ReadableDeadLetter): unknown {
  const headers = Object.fromEntries(headersOf(deadLetter));
  return { ...summaryOf(deadLetter), headers, ...payloadOf(deadLetter.data) };
}

async function printDeadLetter(deadLetter: ReadableDeadLetter): Promise<void> {
  const { encoding, data } = payloadOf(deadLetter.data);
  const size = counted(deadLetter.data.length, "byte");
  await print(
    ...table([
      ["Letter", `${deadLetter.id}, of group ${kindOf(deadLetter).group}`],
      ["Time", timeOf(deadLetter.time)],
      ["Subject", deadLetter.subject],
      ["Stream", `${deadLetter.stream}, sequence ${deadLetter.sequence}`],
      ["Consumer", deadLetter.consumer],
      ["Deliveries", `${deadLetter.deliveries}`],
      ["Step", deadLetter.step || NO_STEP],
      ...deadLetter.code === undefined ? [] : [["Code", `${deadLetter.code}`]],
      ["Error", deadLetter.error],
      ...deadLetter.causes.map((cause) => ["Cause", cause]),
      ...headersOf(deadLetter).flatMap(([name, values]) =>
        values.map((one) => ["Header", `${name}: ${one}`])
      ),
      ["Payload", encoding === "base64" ? `${size}, in base64` : size],
    ]),
    "",
  );
  for (const line of data.split("\n")) await print(line);
}
