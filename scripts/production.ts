/**
 * The production set-up, for tests and benchmarks: a cluster of three, three replicas for every
 * stream, bucket and object store, and clients on a follower, each with a delay of its own.
 * That follower's replicas lag a little, so a direct get right after a write is stale.
 */

import type { NatsConnection } from "@nats-io/nats-core";
import { reservePort } from "./commands.ts";
import { type NatsServer, type ServerOptions, startServer } from "./nats_server.ts";
import type { LinkPorts, LinkSetUp } from "./production_link.ts";

export interface ProductionOptions extends Pick<ServerOptions, "config" | "jetstream"> {
  /** More lines for the first server alone, such as one that listens on a given port. */
  firstConfig?: string;
}

export interface Production extends NatsServer {
  /** While it is held, the first server's replicas of streams stay as they are, and still answer. */
  holdReplication(isHeld: boolean): void;
}

const REPLICAS = 3;
/** A pool of three, and one for the system account. */
const ROUTES_TO_A_PEER = 4;
const HAS_LEADER = /JetStream cluster (new )?metadata leader/;
const PATIENCE_MS = 60_000;

/**
 * Starts the cluster, which then stands in for a single server: its URLs lead to the first of the
 * three, and `halt` and `start` apply to that one, as in a rolling restart. Clients are let in once it
 * has joined the others; the chaos runs cover elections. Create streams through a `replicating` connection.
 */
export async function startProduction(options: ProductionOptions = {}): Promise<Production> {
  await using parts = new AsyncDisposableStack();
  const reserve = () => parts.use(reservePort()).port;
  const [port, wsPort, unused, ...routePorts] = Array.from({ length: 6 }, reserve);
  const thread = parts.adopt(
    new Worker(import.meta.resolve("./production_link.ts"), { type: "module" }),
    (worker) => worker.terminate(),
  );
  const linked = new Promise<LinkPorts>((resolve, reject) => {
    thread.onmessage = ({ data }) => resolve(data);
    thread.onerror = reject;
  });
  const keepsClientsOut = new Uint8Array(new SharedArrayBuffer(1));
  const stopsReplication = new Uint8Array(new SharedArrayBuffer(1));
  thread.postMessage(
    {
      clients: [port, wsPort],
      routes: routePorts.slice(1),
      keepsClientsOut,
      stopsReplication,
    } satisfies LinkSetUp,
  );

  // No server tells clients or other servers its real port, or they would go round the links.
  async function startNumber(index: number, routes: number[], own: ServerOptions = {}) {
    const config = `server_name: n${index}-${port}
      cluster {
        name: c${port}, listen: "127.0.0.1:${routePorts[index]}"
        routes: [${routes.map((port) => `"nats://127.0.0.1:${port}"`)}]
        advertise: "127.0.0.1:${unused}", no_advertise: true
      }
      ${options.config ?? ""}
      ${own.config ?? ""}`;
    return parts.use(await startServer({ ...own, jetstream: options.jetstream, config }));
  }
  const others = [
    await startNumber(1, routePorts.slice(1)),
    await startNumber(2, routePorts.slice(1)),
  ];
  const links = await linked;
  const first = await startNumber(0, links.routes, { port, wsPort, config: options.firstConfig });
  const servers = [first, ...others];

  const isReady = () =>
    eventually("the first server has not joined the cluster", async () => {
      const logs = await Promise.all(servers.map((server) => server.log()));
      const routes = logs[0].match(/Route connection created/g)?.length ?? 0;
      return routes >= 2 * ROUTES_TO_A_PEER && logs.every((log) => HAS_LEADER.test(log));
    });
  await isReady();
  const owned = parts.move();
  return {
    url: `nats://127.0.0.1:${links.clients[0]}`,
    wsUrl: `ws://127.0.0.1:${links.clients[1]}`,
    halt(signal) {
      Atomics.store(keepsClientsOut, 0, 1);
      return first.halt(signal);
    },
    async start() {
      await first.start();
      await isReady();
      Atomics.store(keepsClientsOut, 0, 0);
    },
    holdReplication: (isHeld) => void Atomics.store(stopsReplication, 0, Number(isHeld)),
    log: first.log,
    stop: () => owned.disposeAsync(),
    [Symbol.asyncDispose]: () => owned.disposeAsync(),
  };
}

/** What is read here of the server's answer about a stream. */
interface StreamAnswer {
  error?: { description: string };
  cluster?: { leader?: string; replicas?: { name: string; current: boolean }[] };
}

/**
 * Makes each stream, bucket and object store that is created through this connection have three
 * replicas, and a leader on another server than the connection's.
 */
export function replicating(nc: NatsConnection): NatsConnection {
  const request = nc.request.bind(nc);

  /** Has the stream's leaders step down until it is led by the connection's server, or by another. */
  async function moveLeader(api: string, stream: string, to: "here" | "away"): Promise<void> {
    const here = nc.info?.server_name;
    const ask = (action: string, body?: object) =>
      request(`${api}.${action}.${stream}`, JSON.stringify(body), { timeout: 1000 })
        .then((reply) => reply.json<StreamAnswer>(), (): StreamAnswer => ({}));
    await eventually(`the leader of ${stream} does not move ${to}`, async () => {
      const { leader, replicas = [] } = (await ask("INFO")).cluster ?? {};
      if (!leader || !replicas.every(({ current }) => current)) return false;
      // A stream of another domain has no replica here.
      if (leader !== here && !replicas.some(({ name }) => name === here)) return true;
      if ((leader === here) === (to === "here")) return true;
      await ask("LEADER.STEPDOWN", to === "here" ? { placement: { preferred: here } } : undefined);
    });
  }

  nc.request = async (subject, payload, options) => {
    const [, api, stream] = subject.match(/^(.+\.STREAM)\.CREATE\.([^.]+)$/) ?? [];
    if (!api) return await request(subject, payload, options);
    const config = await new Response(payload as BodyInit).json();
    const body = JSON.stringify({ ...config, num_replicas: REPLICAS });
    const reply = await eventually(`the stream ${stream} cannot be placed`, async () => {
      const reply = await request(subject, body, { timeout: PATIENCE_MS });
      // A new cluster's leader has not yet heard from all its peers.
      return !/no suitable peers/.test(reply.string()) && reply;
    });
    if (reply.json<StreamAnswer>().error) return reply;
    // A follower answers direct gets only after two seconds, unless it has been the leader.
    if (config.allow_direct) await moveLeader(api, stream, "here");
    await moveLeader(api, stream, "away");
    return reply;
  };
  return nc;
}

async function eventually<T>(
  failure: string,
  look: () => Promise<T | false | undefined>,
): Promise<T> {
  for (const deadline = Date.now() + PATIENCE_MS; Date.now() < deadline;) {
    const found = await look();
    if (found) return found;
    await new Promise((resolve) => setTimeout(resolve, 20));
  }
  throw new Error(`${failure} after ${PATIENCE_MS} ms`);
}
