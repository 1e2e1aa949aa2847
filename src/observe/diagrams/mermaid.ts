import { type Box, type Frame, graphOf } from "./graph.ts";
import { outline } from "../outline.ts";

const BRACKETS = {
  step: ["[", "]"],
  choice: ["{", "}"],
  fork: ["{{", "}}"],
  end: ["([", "])"],
};

/**
 * Draws a pipeline as a Mermaid flowchart, with its routes, wrappers and tasks.
 *
 * Routes are labelled arrows, wrappers are frames, and the needs of `gather` are dashed arrows.
 * Names are escaped, so they show as written.
 *
 * @example
 * ```ts
 * import { Pipeline } from "@msgpipe/msgpipe";
 * import { toMermaid } from "@msgpipe/msgpipe/observe";
 * import { json, maxBytes } from "@msgpipe/msgpipe/steps";
 *
 * console.log(toMermaid(new Pipeline(maxBytes(1024), json())));
 * ```
 */
export function toMermaid(pipeline: (msg: never) => unknown): string {
  const { items, arrows } = graphOf(outline(pipeline));
  const lines = [
    ...items.flatMap(linesOf),
    ...arrows.map(({ from, to, text, dashed }) =>
      `${from} ${dashed ? "-.->" : "-->"}${text ? `|${quote(text)}|` : ""} ${to}`
    ),
  ];
  return `flowchart TD\n${lines.map((line) => `  ${line}\n`).join("")}`;
}

function linesOf(item: Box | Frame): string[] {
  if ("shape" in item) return [item.id + BRACKETS[item.shape].join(quote(item.text))];
  const inside = item.items.flatMap(linesOf).map((line) => `  ${line}`);
  return [`subgraph ${item.id} [${quote(item.text)}]`, ...inside, "end"];
}

/**
 * Even in quotes, Mermaid reads HTML, Markdown, icons, formulas and `direction`. So all but
 * letters, digits and a little punctuation between them is written as a character's number.
 */
function quote(text: string): string {
  const risky = /[^\p{L}\p{N} .:]|:(?! .)|(?<=direction) |^[ .]|\.(?= |$)| $/gu;
  return `"${text.replace(risky, (found) => `#${found.codePointAt(0)};`)}"`;
}
