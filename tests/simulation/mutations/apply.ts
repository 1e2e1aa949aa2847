import { readdirSync, readFileSync } from "node:fs";
import { fileURLToPath } from "node:url";
import type { Mutation } from "./mutations.ts";

export const ROOT = fileURLToPath(new URL("../../..", import.meta.url));

/** By path from the root, the text of the worker's files. */
const SOURCES = new Map(
  ["src/jetstream", "src/run"].flatMap((dir) =>
    readdirSync(ROOT + dir, { recursive: true, encoding: "utf8" })
      .filter((file) => file.endsWith(".ts"))
      .map((file) => [`${dir}/${file}`, readFileSync(`${ROOT}${dir}/${file}`, "utf8")] as const)
  ),
);

/** The file that a mutation changes, with its text before and after. It names no file, so code may move. */
export function apply([from, to]: Mutation): { file: string; before: string; after: string } {
  const pattern = typeof from === "string"
    ? RegExp(RegExp.escape(from), "g")
    : RegExp(from, `${from.flags}g`);
  const files = [...SOURCES].flatMap(([file, text]) => text.match(pattern)?.map(() => file) ?? []);
  if (files.length !== 1) {
    throw new Error(
      `${from} must stand once in the worker's source, and stands ${files.length} times` +
        `${files.map((file) => `, in ${file}`).join("")}; correct it in mutations.ts`,
    );
  }
  const [file] = files;
  const before = SOURCES.get(file)!;
  return { file, before, after: before.replace(pattern, to) };
}
