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
      for await (const letter of selection.letters(store)) {
        if (letter instanceof DamagedDeadLetter) {
          const why = messageOf(letter.problem);
          throw new Failure(EXIT.failed, `letter ${letter.id} cannot be read: ${why}`);
        }
        if (args.has("save")) await save(args.text("save")!, letter.data);
        await (args.has("json") ? printJson(asData(letter)) : printLetter(letter));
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

function asData(letter: ReadableDeadLetter): unknown {
  const headers = Object.fromEntries(headersOf(letter));
  return { ...summaryOf(letter), headers, ...payloadOf(letter.data) };
}

async function printLetter(letter: ReadableDeadLetter): Promise<void> {
  const { encoding, data } = payloadOf(letter.data);
  const size = counted(letter.data.length, "byte");
  await print(
    ...table([
      ["Letter", `${letter.id}, of group ${kindOf(letter).group}`],
      ["Time", timeOf(letter.time)],
      ["Subject", letter.subject],
      ["Stream", `${letter.stream}, sequence ${letter.sequence}`],
      ["Consumer", letter.consumer],
      ["Deliveries", `${letter.deliveries}`],
      ["Step", letter.step || NO_STEP],
      ...letter.code === undefined ? [] : [["Code", `${letter.code}`]],
      ["Error", letter.error],
      ...letter.causes.map((cause) => ["Cause", cause]),
      ...headersOf(letter).flatMap(([name, values]) =>
        values.map((one) => ["Header", `${name}: ${one}`])
      ),
      ["Payload", encoding === "base64" ? `${size}, in base64` : size],
    ]),
    "",
  );
  for (const line of data.split("\n")) await print(line);
}
