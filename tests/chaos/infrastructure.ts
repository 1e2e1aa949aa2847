/** The servers of a chaos run, with their streams, and the way to fail them. */

import { jetstream, jetstreamManager } from "@nats-io/jetstream";
import { Kvm } from "@nats-io/kv";
import { connect } from "@nats-io/transport-node";
import { startCluster, startServer } from "../../scripts/nats_server.ts";
import { until } from "../support/basics.ts";

/** How long anything may take to happen, or the output may stand still. */
export const PATIENCE_MS = 180_000;
const ELECTION_MS = 30_000;

/** Asks until the server, or a cluster that is choosing a leader, can answer. */
export async function insist<T>(ask: () => Promise<T>): Promise<T> {
  for (const deadline = Date.now() + PATIENCE_MS;;) {
    try {
      return await ask();
    } catch (error) {
      if (Date.now() > deadline) throw error;
      await new Promise((resolve) => setTimeout(resolve, 100));
    }
  }
}

/** One server or three, with the streams IN, OUT, DEAD and PARKED, and the bucket `leases`. */
export async function startInfrastructure(fault: "restart" | "leader") {
  await using stack = new AsyncDisposableStack();
  const servers = fault === "leader" ? await startCluster() : [await startServer()];
  servers.forEach((server) => stack.use(server));
  const urls = servers.map((server) => server.url);
  const nc = await connect({ servers: urls, maxReconnectAttempts: -1, reconnectTimeWait: 100 });
  stack.defer(() => nc.close());
  const js = jetstream(nc);
  const jsm = await jetstreamManager(nc, { checkAPI: false, timeout: 1500 });

  for (const name of ["IN", "OUT", "DEAD", "PARKED"]) {
    const config = { name, subjects: [`${name.toLowerCase()}.>`], duplicate_window: 1800e9 };
    await insist(() => jsm.streams.add({ ...config, num_replicas: servers.length }));
  }
  await insist(() => new Kvm(nc).create("leases", { replicas: servers.length }));
  const info = (name: string) => insist(() => jsm.streams.info(name));

  let elections = 0;
  /** When each server that had failed was started again, in Unix milliseconds. */
  const restarts: number[] = [];
  const failServer = (stream: string) => async () => {
    const leader = fault === "leader"
      ? await insist(async () => (await info(stream)).cluster!.leader!.slice(1))
      : 0;
    const server = servers[Number(leader)];
    await server.halt(fault === "leader" ? "SIGKILL" : "SIGTERM");
    if (fault === "leader") {
      // The other two do not always agree on a leader; the stream is then down until this is back.
      const giveUpAt = Date.now() + ELECTION_MS;
      await until(async () => {
        const now = await jsm.streams.info(stream).then(({ cluster }) => cluster?.leader, () => {});
        if (now && now !== `n${leader}`) return ++elections;
        return Date.now() > giveUpAt;
      }, PATIENCE_MS);
    }
    restarts.push(Date.now());
    await server.start();
  };
  return Object.assign(stack.move(), {
    urls,
    nc,
    js,
    jsm,
    info,
    failServer,
    restarts,
    elections: () => elections,
  });
}
