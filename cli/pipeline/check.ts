import type { Command } from "../shared/command.ts";
import { EXIT, usageError } from "../shared/failure.ts";
import { print, printJson } from "../shared/terminal.ts";
import { load, problemLines, VAR_FLAG } from "./load.ts";
import { OfflineConnection } from "./offline.ts";
import { repliesOf, traceLines, traceSample } from "./sample.ts";

export const check: Command = {
  name: "check",
  summary: "Reports the mistakes in pipeline files, and can try a sample. It needs no server.",
  usage: ["FILE...", "FILE --input FILE"],
  flags: {
    Options: {
      ...VAR_FLAG,
      strict: { help: "count a warning as a mistake" },
      json: { help: "print a line of JSON for each file" },
    },
    "A sample": {
      input: { value: "FILE", help: "run this payload, print each step's trace, and send nothing" },
      subject: { value: "SUBJECT", help: "its subject", byDefault: "sample" },
      header: { value: "NAME:VALUE", repeats: true, help: "one of its headers" },
      reply: { value: "SUBJECT=TEXT", repeats: true, help: "what a request to this subject gets" },
    },
  },
  examples: [
    "orders.yaml",
    "orders.yaml --var OUT=checked --input order.json --subject orders.new",
  ],

  async run(args) {
    if (args.positionals.length === 0) throw usageError("give a pipeline file; see --help");
    if (!args.has("input")) args.forbid(["subject", "header", "reply"], "needs --input");
    let exitCode: number = EXIT.ok;
    for (const file of args.positionals) {
      const nc = new OfflineConnection(repliesOf(args));
      const loaded = await load(file, args, nc);
      const { pipeline, mistakes, warnings } = loaded;
      const trace = pipeline && args.has("input") ? await traceSample(pipeline, args) : undefined;

      if (!pipeline || (args.has("strict") && warnings.length > 0)) exitCode = EXIT.mistakes;
      else if (trace?.outcome === "failed" || trace?.outcome === "rejected") {
        exitCode ||= EXIT.failed;
      }

      if (args.has("json")) {
        await printJson({ file, mistakes, warnings, ...trace && { trace, sends: nc.sends } });
      } else {
        const lines = [...problemLines(loaded), ...trace ? traceLines(trace, nc) : []];
        await print(...lines.length > 0 ? lines : [`${file}: ok`]);
      }
    }
    return exitCode;
  },
};
