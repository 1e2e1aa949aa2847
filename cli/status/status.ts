import type { WaitingKey } from "../../src/jetstream/parking/waiting_keys.ts";
import type { Arguments } from "../shared/arguments.ts";
import { openBucket } from "../shared/bucket.ts";
import type { Command } from "../shared/command.ts";
import { connect, CONNECTION_FLAGS, jetstreamOptions } from "../shared/connect.ts";
import { EXIT, usageError } from "../shared/failure.ts";
import { requirePeers } from "../shared/peers.ts";
import { log, print, printJson } from "../shared/terminal.ts";
import type { Status } from "./read.ts";
import { linesOf } from "./view.ts";

const DEFAULT_LIMIT = 50;

export const status: Command = {
  name: "status",
  summary: "Shows a consumer's backlog, who owns its partitions, and which keys are waiting.",
  usage: ["STREAM CONSUMER [--ordered BUCKET] [--key KEY [--retry-now]]"],
  flags: {
    Options: {
      ordered: { value: "BUCKET", help: "the KV bucket of an ordered consumer" },
      key: { value: "KEY", help: "with --ordered: show only this key" },
      "retry-now": { help: "with --key: end that key's wait, so that it is tried at once" },
      limit: {
        value: "N",
        help: "with --ordered: how many waiting keys to show",
        byDefault: `${DEFAULT_LIMIT}`,
      },
      json: { help: "print JSON" },
    },
    Connection: CONNECTION_FLAGS,
  },
  examples: [
    "HOOKS sender --ordered leases",
    "HOOKS sender --ordered leases --key acme --retry-now",
    "ORDERS checker --json",
  ],

  async run(args) {
    const [stream, consumer, ...rest] = args.positionals;
    if (!stream || !consumer || rest.length > 0) {
      throw usageError("give a stream and a consumer; see --help");
    }
    const [bucket, key] = [args.text("ordered"), args.text("key")];
    if (!bucket) args.forbid(["key", "limit"], "needs --ordered");
    if (!key) args.forbid(["retry-now"], "needs --key");
    const limit = args.count("limit") ?? DEFAULT_LIMIT;
    const jetstream = jetstreamOptions(args);
    await requirePeers("@nats-io/transport-node", "@nats-io/jetstream");
    if (bucket) await requirePeers("@nats-io/kv");

    const { readStatus } = await import("./read.ts");
    const nc = await connect(args);
    try {
      const store = bucket ? await openBucket(nc, bucket, jetstream) : undefined;
      const found = await readStatus(nc, { stream, consumer, store, key, limit, jetstream });
      await (args.has("json") ? printJson(asData(found)) : print(...linesOf(found, key)));
      return args.has("retry-now") ? await retryNow(found.keys, args) : EXIT.ok;
    } finally {
      await nc.close();
    }
  },
};

async function retryNow(keys: WaitingKey[], args: Arguments): Promise<number> {
  const key = args.text("key");
  if (keys.length === 0) {
    log(`msgpipe: key ${key} is not waiting, so nothing was retried`);
    return EXIT.failed;
  }
  for (const waiting of keys) await waiting.retryNow();
  log(`Asked the owner of key ${key} to retry it now.`);
  return EXIT.ok;
}

/** What is not known is `null`, so that every key has the same fields. */
function asData({ keys, ...rest }: Status): unknown {
  return {
    ...rest,
    keys: keys.map((waiting) => {
      const { key = null, partition, parked, sequence, backlog, attempts, since } = waiting;
      const { nextAttempt = null, error = null } = waiting;
      return { key, partition, parked, sequence, backlog, attempts, since, nextAttempt, error };
    }),
  };
}
