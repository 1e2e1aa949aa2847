/** The commands and files that the manual gives, so that the tests follow it word for word. */

import assert from "node:assert/strict";

/** What a section tells its reader to do. */
export interface Recipe {
  /** The blocks that have a file name, by that name. */
  files: Record<string, string>;
  /** The text of its shell blocks. */
  script: string;
}

/** The recipe under a heading, up to the next heading of any level. */
export function recipe(heading: string, page = "docs/toolchains.md"): Recipe {
  const text = Deno.readTextFileSync(new URL(`../../${page}`, import.meta.url));
  const section = text.split(/^##+ /m).find((part) => part.startsWith(`${heading}\n`));
  assert.ok(section, `${page} has no section "${heading}"`);
  const blocks = [...section.matchAll(/^```(\w+)(?: (\S+))?\n([^]*?)^```/gm)];
  return {
    files: Object.fromEntries(blocks.filter(([, , file]) => file).map((block) => block.slice(2))),
    script: blocks.filter(([, language]) => language === "sh").map((block) => block[3]).join(""),
  };
}

/** The lines of a script from the comment that starts with `label` to the next empty line. */
export function linesUnder(label: string, { script }: Recipe): string[] {
  const paragraph = script.split("\n\n").find((part) => part.startsWith(`# ${label}`));
  assert.ok(paragraph, `no "# ${label}" in:\n${script}`);
  return paragraph.trim().split("\n").slice(1);
}

const install = recipe("Install", "README.md");
const [pack, npm] = linesUnder("npm", install);

/** The README's commands. */
export const README = {
  pack,
  npm,
  pnpm: npm.replace("npm install", "pnpm add"),
  deno: linesUnder("Deno", install).join("\n"),
};
