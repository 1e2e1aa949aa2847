import { metrics } from "../../src/observe/metrics/metrics.ts";
import { observe } from "../../src/observe/observe.ts";
import { supervise, type Supervisor } from "../../src/run/supervise.ts";
import { MAX_DELAY_MS } from "../../src/internal/options.ts";
import type { Command } from "../shared/command.ts";
import { connect, CONNECTION_FLAGS } from "../shared/connect.ts";
import { EXIT, usageError } from "../shared/failure.ts";
import { requirePeers } from "../shared/peers.ts";
import { stopSignal } from "../shared/signals.ts";
import { outputClosed } from "../shared/terminal.ts";
import { listen, parseAddress } from "./http.ts";
import { keyOf } from "./key.ts";
import { fileOf, load, pipelineOf, VAR_FLAG } from "./load.ts";
import { OfflineConnection } from "./offline.ts";
import { RunLog } from "./run_log.ts";
import { sourceOf, STREAM_FLAGS, SUBJECT_FLAGS } from "./sources.ts";

export const run: Command = {
  name: "run",
  summary: "Runs a pipeline file on a subject or a stream, until SIGINT or SIGTERM.",
  usage: ["FILE --subject SUBJECT", "FILE --stream STREAM --consumer NAME --dead-letter SUBJECT"],
  flags: {
    Options: {
      ...VAR_FLAG,
      concurrency: { value: "N", help: "how many messages run at once", byDefault: "1" },
      key: {
        value: "TEMPLATE",
        help: "messages with the same key run in order, as in '{{customer}}'",
      },
      "max-pending-bytes": { value: "N", help: "how many bytes of messages may be held" },
      http: {
        value: "[HOST:]PORT",
        help: "serve /healthz, /readyz and /metrics",
        byDefault: "host 127.0.0.1",
      },
      "stop-timeout": {
        value: "TIME",
        help: "how long a stop waits for the messages that it holds",
        byDefault: "30s",
      },
      json: { help: "log lines of JSON" },
    },
    "On a subject": SUBJECT_FLAGS,
    "On a stream": STREAM_FLAGS,
    Connection: CONNECTION_FLAGS,
  },
  examples: [
    "orders.yaml --subject 'orders.*' --queue checkers",
    "audit.yaml --subject 'orders.>' --no-reply",
    "orders.yaml --stream ORDERS --consumer checker --dead-letter dead.orders --http 8080",
  ],

  async run(args) {
    const runLog = new RunLog(args.has("json"));
    const [file, source] = [fileOf(args), sourceOf(args, runLog)];
    const common = {
      concurrency: args.count("concurrency"),
      key: args.has("key") ? await keyOf(args.text("key")!) : undefined,
      onError: runLog.report,
    };
    const address = args.has("http") ? parseAddress(args.text("http")!) : undefined;
    const timeoutMs = args.duration("stop-timeout");
    if (timeoutMs && timeoutMs > MAX_DELAY_MS) {
      throw usageError("--stop-timeout must be at most 24d");
    }
    await requirePeers("@nats-io/transport-node", ...source.peers);
    // The file's mistakes are reported even when the server is unreachable.
    const checked = await load(file, args, new OfflineConnection());
    if (!checked.pipeline) pipelineOf(checked);

    // The port is taken first, so that no message has been taken if that fails.
    const started: { app?: Supervisor } = {};
    const starting = ({ url }: Request) =>
      new Response("starting\n", { status: url.endsWith("/healthz") ? 200 : 503 });
    const url = address &&
      await listen(address, (request) => (started.app?.fetch ?? starting)(request));

    const nc = await connect(args, { maxReconnectAttempts: -1 });
    try {
      const pipeline = pipelineOf(await load(file, args, nc));
      const counts = metrics();
      const signalled = stopSignal();
      const runner = await source.start(nc, address ? observe(pipeline, counts) : pipeline, common);
      counts.track(runner, source.label);
      const app = supervise([runner], { nc, metrics: counts });
      for (const signal of [signalled, outputClosed]) {
        signal.addEventListener("abort", () => app.stop({ timeoutMs }));
        if (signal.aborted) app.stop({ timeoutMs });
      }
      // Once the server has the subscription, "running" is true. If this fails, the runner knows.
      await Promise.race([nc.flush().catch(() => {}), app.done]);
      started.app = app;
      if (app.health().live) await runLog.started(file, source.name, url);
      await app.done.finally(() => runLog.stopped(runner.stats));
      return EXIT.ok;
    } finally {
      await nc.close();
    }
  },
};
