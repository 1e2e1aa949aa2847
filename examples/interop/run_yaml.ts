// Runs a pipeline from a YAML or JSON file on a subject or a stream.

import { readFile } from "node:fs/promises";
import process from "node:process";
import { parseArgs } from "node:util";
import { connect } from "@nats-io/transport-node";
import { loadPipeline } from "@msgpipe/msgpipe/config";
import { consume } from "@msgpipe/msgpipe/jetstream";
import { serve } from "@msgpipe/msgpipe/run";

const HELP = `Runs a YAML or JSON pipeline on NATS. Ctrl-C finishes the messages in hand and exits.

Usage:
  run_yaml.ts FILE --subject SUBJECT [--queue GROUP]
  run_yaml.ts FILE --stream STREAM --consumer NAME --dead-letter SUBJECT

Options:
  --subject SUBJECT      subscribe to this; a request gets the pipeline's result
  --queue GROUP          share the subject's messages with others in this group
  --stream STREAM        consume this stream
  --consumer NAME        the durable consumer, created if it is missing
  --dead-letter SUBJECT  where failed messages go; a stream must store it
  --concurrency N        how many messages run at once (default: 1, which keeps order)
  --var NAME=VALUE       the value of \${NAME} in the file; may be repeated
  --server URL           the server (default: $NATS_URL, or nats://127.0.0.1:4222)
  -h, --help             print this`;

/** Checks the arguments, and returns what they ask for. */
function readArguments() {
  const text = { type: "string" } as const;
  const { values, positionals } = parseArgs({
    allowPositionals: true,
    options: {
      subject: text,
      queue: text,
      stream: text,
      consumer: text,
      "dead-letter": text,
      concurrency: { ...text, default: "1" },
      var: { ...text, multiple: true, default: [] },
      server: { ...text, default: process.env.NATS_URL ?? "nats://127.0.0.1:4222" },
      help: { type: "boolean", short: "h" },
    },
  });
  if (values.help) return;
  const { subject, queue, stream, consumer, "dead-letter": deadLetter, server } = values;
  if (positionals.length !== 1) throw new Error("give one pipeline file; see --help");
  if (!/^[1-9]\d*$/.test(values.concurrency)) {
    throw new Error(`--concurrency must be a whole number from 1, not "${values.concurrency}"`);
  }
  const concurrency = Number(values.concurrency);
  const vars = Object.fromEntries(values.var.map((pair) => {
    if (!/^[^=]+=/.test(pair)) throw new Error(`--var must be NAME=VALUE, not "${pair}"`);
    return pair.split(/=(.*)/s, 2);
  }));
  const common = { file: positionals[0], server, vars };
  if (subject && !stream && !consumer && !deadLetter) {
    return { ...common, source: { subject, queue, concurrency } };
  }
  if (stream && consumer && deadLetter && !subject && !queue) {
    return {
      ...common,
      source: { stream, consumer: { durable_name: consumer }, deadLetter, concurrency },
    };
  }
  throw new Error(
    "give either --subject, or --stream with --consumer and --dead-letter; see --help",
  );
}

async function main(): Promise<void> {
  const args = readArguments();
  if (!args) return console.log(HELP);
  const { file, server, vars, source } = args;
  const description = await readFile(file);
  const nc = await connect({ servers: server, maxReconnectAttempts: -1 }).catch((error) => {
    throw new Error(`cannot connect to the NATS server: ${error.message}; see --server`);
  });
  try {
    const pipeline = await loadPipeline(description, { nc, vars });
    const runner = source.stream === undefined
      ? serve(nc, pipeline, source)
      : await consume(nc, pipeline, source);
    // Only once: a second Ctrl-C ends the process without waiting.
    process.once("SIGINT", () => {
      console.log("Stopping");
      runner.stop();
    });
    await nc.flush();
    console.log(`Running ${file} on ${source.stream ?? source.subject}`);
    await runner.done;
    const { received, ok, dropped, failed, shed } = runner.stats;
    console.log(
      `${received} received: ${ok} ok, ${dropped} dropped, ${failed} failed, ${shed} shed`,
    );
  } finally {
    await nc.close();
  }
}

await main().catch((error) => {
  console.error(error.message);
  process.exitCode = 1;
});
