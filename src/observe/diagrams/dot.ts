import { type Box, type Frame, graphOf } from "./graph.ts";
import { outline } from "../outline.ts";

const SHAPES = { step: "box", choice: "diamond", fork: "hexagon", end: "oval" };

/**
 * Draws a pipeline in Graphviz's DOT language, with its routes, wrappers and tasks.
 *
 * @example
 * ```ts
 * import { Pipeline } from "@msgpipe/msgpipe";
 * import { toDot } from "@msgpipe/msgpipe/observe";
 * import { json, maxBytes } from "@msgpipe/msgpipe/steps";
 *
 * console.log(toDot(new Pipeline(maxBytes(1024), json())));
 * ```
 */
export function toDot(pipeline: (msg: never) => unknown): string {
  const { items, arrows } = graphOf(outline(pipeline));
  const lines = [
    ...items.flatMap(linesOf),
    ...arrows.map(({ from, to, text, dashed }) => {
      const settings = [text && `label=${quote(text)}`, dashed && "style=dashed"].filter(Boolean);
      return `${from} -> ${to}${settings.length ? ` [${settings.join(", ")}]` : ""};`;
    }),
  ];
  return `digraph pipeline {\n${lines.map((line) => `  ${line}\n`).join("")}}\n`;
}

function linesOf(item: Box | Frame): string[] {
  const label = `label=${quote(item.text)}`;
  if ("shape" in item) return [`${item.id} [${label}, shape=${SHAPES[item.shape]}];`];
  const inside = [`${label};`, ...item.items.flatMap(linesOf)].map((line) => `  ${line}`);
  return [`subgraph cluster_${item.id} {`, ...inside, "}"];
}

/** In a label, Graphviz reads escapes such as `\N`, and entities such as `&lt;`. */
function quote(text: string): string {
  return `"${text.replace(/["\\]/g, "\\$&").replaceAll("&", "&amp;")}"`;
}
