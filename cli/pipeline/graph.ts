import { toDot } from "../../src/observe/diagrams/dot.ts";
import { toMermaid } from "../../src/observe/diagrams/mermaid.ts";
import { outline } from "../../src/observe/outline.ts";
import type { Command } from "../shared/command.ts";
import { EXIT } from "../shared/failure.ts";
import { print, printJson } from "../shared/terminal.ts";
import { fileOf, load, pipelineOf, VAR_FLAG } from "./load.ts";
import { OfflineConnection } from "./offline.ts";

export const graph: Command = {
  name: "graph",
  summary: "Prints a pipeline file as a diagram. It needs no server.",
  usage: ["FILE"],
  flags: {
    Options: {
      format: { value: "mermaid|dot", help: "the diagram's language", byDefault: "mermaid" },
      ...VAR_FLAG,
      json: { help: "print the tree of steps as JSON" },
    },
  },
  examples: ["orders.yaml", "orders.yaml --format dot | dot -Tsvg > orders.svg"],

  async run(args) {
    if (args.has("json")) args.forbid(["format"], "cannot go with --json");
    const draw = args.oneOf("format", ["mermaid", "dot"]) === "dot" ? toDot : toMermaid;
    const pipeline = pipelineOf(await load(fileOf(args), args, new OfflineConnection()));
    if (args.has("json")) await printJson(outline(pipeline));
    else await print(...draw(pipeline).trimEnd().split("\n"));
    return EXIT.ok;
  },
};
