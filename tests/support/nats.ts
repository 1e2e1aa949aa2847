/** What tests on a real server share. */

import {
  type ConsumerInfo,
  jetstream,
  type JetStreamManager,
  jetstreamManager,
  type StreamConfig,
} from "@nats-io/jetstream";
import type { ConnectionOptions, Msg, NatsConnection } from "@nats-io/nats-core";
import { connect } from "@nats-io/transport-node";
import { output } from "../../scripts/commands.ts";
import { natsBinary } from "../../scripts/nats_binary.ts";
import { type NatsServer, startServer } from "../../scripts/nats_server.ts";
import {
  type Production,
  type ProductionOptions,
  replicating,
  startProduction,
} from "../../scripts/production.ts";
import { patience, until } from "./basics.ts";
import { isSettled } from "./settled.ts";

/** Whether `setUp` gives the production set-up, and not a single server. */
export const IS_PRODUCTION = Deno.env.get("NATS_SETUP") === "production";
// Work that takes a round trip for each message is many times slower there.
if (IS_PRODUCTION) patience.ms = 120_000;

/**
 * The settings for a stream that a test deletes and then adds again. The server removes a stream's
 * files after it has answered the delete. While it does, a new stream on disk can fail to open, or
 * can open with the old messages.
 */
export const IN_MEMORY = { storage: "memory" } as const;

export interface SetUpOptions extends ProductionOptions {
  /** Whether to start the production set-up. By default, `NATS_SETUP=production` says so. */
  production?: boolean;
}

/** A server of its own and a connection to it. Use it with `await using`. */
export async function setUp(options: SetUpOptions = {}, connection: ConnectionOptions = {}) {
  const { production = IS_PRODUCTION } = options;
  const config = `${options.config ?? ""}\n${options.firstConfig ?? ""}`;
  const server: NatsServer & Partial<Production> =
    await (production ? startProduction(options) : startServer({ ...options, config }));
  const connections: NatsConnection[] = [];
  async function open(more: ConnectionOptions = {}) {
    const base = { servers: server.url, reconnectTimeWait: 20, maxReconnectAttempts: -1 };
    const opened = await connect({ ...base, ...connection, ...more });
    connections.push(opened);
    return production ? replicating(opened) : opened;
  }
  const nc = await open();
  // The test's own calls fill streams in bulk, which three servers on a busy machine are slow to store.
  const timeout = production ? 30_000 : 5000;
  const jsm = await jetstreamManager(nc, { checkAPI: false, timeout });
  if (production) awaitReplicas(jsm);
  return {
    server,
    nc,
    jsm,
    js: jetstream(nc, { timeout }),
    /** Another connection, closed with the first. */
    open,
    /** Adds a stream on `name.>`, in lower case. */
    addStream: (name: string, config: Partial<StreamConfig> = {}) =>
      jsm.streams.add({ name, subjects: [`${name.toLowerCase()}.>`], ...config }),
    /** All that a stream holds. */
    async stored(name: string) {
      const { state } = await jsm.streams.info(name);
      const all = [];
      for (let seq = state.first_seq; seq > 0 && seq <= state.last_seq; seq++) {
        const msg = await jsm.streams.getMessage(name, { seq });
        if (msg) all.push(msg);
      }
      return all;
    },
    /** A list that fills with what is published on the subject. */
    collect(subject: string) {
      const seen: Msg[] = [];
      nc.subscribe(subject, { callback: (_, msg) => void seen.push(msg) });
      return seen;
    },
    async [Symbol.asyncDispose]() {
      await Promise.all(connections.map((one) => one.close()));
      await server.stop();
    },
  };
}

/**
 * A consumer counts what its own replica has, so right after a publish it may say that nothing is
 * pending. For the test's own questions, such an answer is asked for again until it is true.
 */
function awaitReplicas(jsm: JetStreamManager): void {
  const { consumers } = jsm;
  const ask = consumers.info.bind(consumers);
  // A server that is still setting the consumer up answers with zeros, and no `cluster`.
  const isCurrent = async (info: ConsumerInfo) =>
    !!info.cluster && (info.num_pending + info.num_ack_pending > 0 || await isSettled(jsm, info));
  consumers.info = async (stream, name) => {
    let info!: ConsumerInfo;
    await until(async () => isCurrent(info = await ask(stream, name)));
    return info;
  };
}

const VERSION = (await output(await natsBinary(), ["--version"])).match(/\d+\.\d+\.\d+/)![0];

/** Whether the server that the tests use is of this version or a later one. */
export const isAtLeast = (version: string) =>
  VERSION.localeCompare(version, "en", { numeric: true }) >= 0;

/** A test of a server's feature. On a server that lacks the feature, there is no such test. */
export function testSince(version: string, name: string, body: () => Promise<void>): void {
  if (isAtLeast(version)) Deno.test(name, body);
}
