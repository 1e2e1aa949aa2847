/** Where `run` takes its messages from: subjects, or a stream. */

import type { Pipeline } from "../../src/core/pipeline.ts";
import type { Connection } from "../../src/internal/connection.ts";
import type { ConsumeOptions } from "../../src/jetstream/consume/options.ts";
import type { Runner, RunnerOptions } from "../../src/run/runner.ts";
import { serve } from "../../src/run/serve.ts";
import type { Arguments, Flags } from "../shared/arguments.ts";
import { openBucket } from "../shared/bucket.ts";
import { jetstreamOptions } from "../shared/connect.ts";
import { usageError } from "../shared/failure.ts";
import type { Peer } from "../shared/peers.ts";
import type { RunLog } from "./run_log.ts";

export const SUBJECT_FLAGS: Flags = {
  subject: {
    value: "SUBJECT",
    repeats: true,
    help: "subscribe to this, and reply to requests with the pipeline's result",
  },
  "no-reply": { help: "only listen: leave requests to the service that answers them" },
  queue: { value: "GROUP", help: "share the messages with the others in this queue group" },
  "max-pending": { value: "N", help: "how many messages may wait", byDefault: "10000" },
  "max-wait": { value: "TIME", help: "reply with a 503 to a request that has waited longer" },
};

export const STREAM_FLAGS: Flags = {
  stream: { value: "STREAM", help: "consume this stream" },
  consumer: { value: "NAME", help: "the durable consumer, which is created if it is missing" },
  "dead-letter": { value: "SUBJECT", help: "where failed messages go; a stream must store it" },
  "no-dead-letter": { help: "discard failed messages" },
  filter: { value: "SUBJECT", repeats: true, help: "the consumer's filter" },
  "ack-wait": { value: "TIME", help: "the consumer's ack_wait" },
  "max-ack-pending": { value: "N", help: "the consumer's max_ack_pending" },
  "on-drift": {
    value: "report|refuse|update",
    help: "what to do if the existing consumer differs from these flags",
    byDefault: "report",
  },
  attempts: { value: "N|infinite", help: "how many attempts a message gets", byDefault: "5" },
  backoff: {
    value: "TIME,...",
    help: "the wait before each retry; the last repeats",
    byDefault: "from 1s to 30s",
  },
  "max-work": { value: "TIME", help: "how long one message may run", byDefault: "5m" },
  prefetch: { value: "N", help: "how many messages are held beyond those that run" },
  "no-outage": { help: "count attempts even while every message fails" },
  "outage-after": { value: "N", help: "how many failures in a row are an outage", byDefault: "10" },
  "outage-backoff": {
    value: "TIME,...",
    help: "the waits between probes during an outage",
    byDefault: "from 100ms to 1s",
  },
  ordered: {
    value: "BUCKET",
    help: "keep each key in order across processes, which coordinate in this KV bucket",
  },
  partitions: {
    value: "N",
    help: "with --ordered: the number of partitions; --filter must hold {partition}",
  },
  park: {
    value: "SUBJECT",
    help: "with --ordered and --key: move a waiting key's backlog to the stream below this subject",
  },
  lease: {
    value: "TIME",
    help: "with --ordered: how long a crashed process keeps its partitions",
    byDefault: "10s",
  },
};

export interface Source {
  /** For the log. */
  name: string;
  /** The runner's label in the metrics. */
  label: string;
  /** The packages that it needs beside the client. */
  peers: Peer[];
  start(nc: Connection, pipeline: Pipeline, common: RunnerOptions): Runner | Promise<Runner>;
}

/** Reads the flags, so that a wrong one is refused before anything connects. */
export function sourceOf(args: Arguments, runLog: RunLog): Source {
  if (args.has("subject") === args.has("stream")) {
    throw usageError("give either --subject, or --stream with --consumer and --dead-letter");
  }
  return args.has("subject") ? subjectSource(args) : streamSource(args, runLog);
}

function subjectSource(args: Arguments): Source {
  args.forbid(Object.keys(STREAM_FLAGS), "goes with --stream, not with --subject");
  const options = {
    subject: args.all("subject"),
    queue: args.text("queue"),
    reply: !args.has("no-reply"),
    maxWaitMs: args.duration("max-wait"),
    maxPending: args.count("max-pending", 0),
    maxPendingBytes: args.count("max-pending-bytes", 0),
  };
  const name = options.subject.join(", ");
  return {
    name,
    label: options.queue ?? name,
    peers: [],
    start: (nc, pipeline, common) => serve(nc, pipeline, { ...options, ...common }),
  };
}

function streamSource(args: Arguments, runLog: RunLog): Source {
  args.forbid(Object.keys(SUBJECT_FLAGS), "goes with --subject, not with --stream");
  if (!args.has("consumer")) throw usageError("--stream needs --consumer NAME");
  if (args.has("dead-letter") === args.has("no-dead-letter")) {
    throw usageError("--stream needs either --dead-letter SUBJECT or --no-dead-letter");
  }
  if (args.has("no-outage")) {
    args.forbid(["outage-after", "outage-backoff"], "cannot go with --no-outage");
  }
  if (!args.has("ordered")) args.forbid(["partitions", "park", "lease"], "needs --ordered");
  if (!args.has("key")) args.forbid(["park"], "needs --key");

  const jetstream = jetstreamOptions(args);
  const options: ConsumeOptions = {
    stream: args.text("stream")!,
    consumer: consumerOf(args),
    deadLetter: args.text("dead-letter") ?? false,
    onDrift: args.oneOf("on-drift", ["report", "refuse", "update"]),
    attempts: args.text("attempts") === "infinite" ? Infinity : args.count("attempts"),
    backoff: args.durations("backoff"),
    maxWorkMs: args.duration("max-work"),
    maxPendingBytes: args.count("max-pending-bytes"),
    prefetch: args.count("prefetch", 0),
    outage: !args.has("no-outage") &&
      { after: args.count("outage-after"), backoff: args.durations("outage-backoff") },
    onDeadLetter: (_, msg) => runLog.gaveUp(msg, args.text("dead-letter")),
    jetstream,
  };
  const bucket = args.text("ordered");
  const sharing = {
    partitions: args.count("partitions"),
    park: args.text("park"),
    leaseMs: args.duration("lease"),
  };
  return {
    name: `${options.stream} as ${args.text("consumer")}`,
    label: args.text("consumer")!,
    peers: bucket ? ["@nats-io/jetstream", "@nats-io/kv"] : ["@nats-io/jetstream"],
    async start(nc, pipeline, common) {
      const { consume } = await import("../../src/jetstream/consume.ts");
      const store = bucket && await openBucket(nc, bucket, jetstream);
      return consume(nc, pipeline, {
        ...options,
        ...common,
        ...store && { ordered: { store, ...sharing } },
      });
    },
  };
}

/** Only what the flags name, so that the rest of an existing consumer's config is no drift. */
function consumerOf(args: Arguments): ConsumeOptions["consumer"] {
  const filters = args.all("filter");
  const [ackWaitMs, maxAckPending] = [args.duration("ack-wait"), args.count("max-ack-pending")];
  return {
    durable_name: args.text("consumer"),
    ...filters.length === 1 && { filter_subject: filters[0] },
    ...filters.length > 1 && { filter_subjects: filters },
    ...ackWaitMs && { ack_wait: ackWaitMs * 1e6 },
    ...maxAckPending && { max_ack_pending: maxAckPending },
  };
}
