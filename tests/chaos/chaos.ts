/** Relays numbered messages while workers are killed and servers fail, then counts the outputs. */

import { fileURLToPath } from "node:url";
import { jetstream, type JetStreamClient, jetstreamManager } from "@nats-io/jetstream";
import { connect } from "@nats-io/transport-node";
import * as fc from "fast-check";
import { redrive } from "@msgpipe/msgpipe/jetstream";
import { type Background, background } from "../../scripts/commands.ts";
import { startCluster, startServer } from "../../scripts/nats_server.ts";
import { until } from "../support/basics.ts";

const WORKER = fileURLToPath(new URL("worker.ts", import.meta.url));
const WORKERS = 3;
const PATIENCE_MS = 180_000;
const ELECTION_MS = 30_000;

export interface Plan {
  /** One server that restarts, or three that lose the streams' leaders. */
  fault: "restart" | "leader";
  messages: number;
  kills: number;
  /** Decides at which messages the kills fall, and on which worker. */
  seed: number;
}

/** Asks until the server, or a cluster that is choosing a leader, can answer. */
async function insist<T>(ask: () => Promise<T>): Promise<T> {
  for (const deadline = Date.now() + PATIENCE_MS;;) {
    try {
      return await ask();
    } catch (error) {
      if (Date.now() > deadline) throw error;
      await new Promise((resolve) => setTimeout(resolve, 100));
    }
  }
}

export async function chaos({ fault, messages, kills, seed }: Plan) {
  await using stack = new AsyncDisposableStack();
  const servers = (fault === "leader" ? await startCluster() : [await startServer()]).map((
    server,
  ) => stack.use(server));
  const urls = servers.map((server) => server.url);
  const nc = await connect({ servers: urls, maxReconnectAttempts: -1, reconnectTimeWait: 100 });
  stack.defer(() => nc.close());
  const js = jetstream(nc);
  const jsm = await jetstreamManager(nc, { checkAPI: false, timeout: 1500 });

  for (const name of ["IN", "OUT", "DEAD"]) {
    const config = { name, subjects: [`${name.toLowerCase()}.>`], duplicate_window: 900e9 };
    await insist(() => jsm.streams.add({ ...config, num_replicas: servers.length }));
  }
  await insist(() =>
    jsm.consumers.add("IN", {
      durable_name: "c",
      ack_policy: "explicit",
      ack_wait: 2e9,
      max_ack_pending: 5000,
    })
  );
  let next = 0;
  await Promise.all(Array.from({ length: 200 }, async () => {
    for (let n; (n = next++) < messages;) {
      await insist(() => js.publish("in.n", `{"n":${n}}`, { msgID: `${n}` }));
    }
  }));

  const workers: Background[] = [];
  const supervisors = Array.from({ length: WORKERS }, async (_, index) => {
    while (!stack.disposed) {
      workers[index] = background(Deno.execPath(), {
        args: ["run", "-A", WORKER, ...urls],
        stderr: "null",
      });
      await workers[index].child.status;
    }
  });
  stack.defer(async () =>
    void await Promise.all([...workers.map((w) => w.stop()), ...supervisors])
  );

  const info = (name: string) => insist(() => jsm.streams.info(name));
  let elections = 0;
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
    await server.start();
  };
  const faults = [
    ...(await fc.sample(
      fc.noBias(fc.tuple(fc.nat(Math.floor(messages * 0.9)), fc.nat(WORKERS - 1))),
      {
        seed,
        numRuns: kills,
      },
    ))
      .map(([at, victim]) => ({ at, cause: () => workers[victim].stop("SIGKILL") })),
    { at: messages * 0.3, cause: failServer("OUT") },
    { at: messages * 0.6, cause: failServer("IN") },
  ].sort((a, b) => a.at - b.at);

  let midRun = 0;
  for (const { at, cause } of faults) {
    let stored = 0;
    await until(async () => (stored = (await info("OUT")).state.messages) > at, PATIENCE_MS);
    if (stored < messages) midRun++;
    await cause();
  }
  // A server that has just restarted may answer with zeros or old counts, so neither the end of
  // the work nor the end of OUT is taken from a count of what is left.
  const workedUpTo = (sequence: number) =>
    until(async () => {
      const consumer = await insist(() => jsm.consumers.info("IN", "c"));
      return consumer.delivered.stream_seq >= sequence && consumer.num_ack_pending === 0;
    }, PATIENCE_MS);
  await workedUpTo(messages);

  // After an election, nats-server 2.10 may go on calling an id that it never stored a duplicate,
  // with sequence 0. Such a message must end as a dead letter. No other letter is sent back.
  const { sent: redriven, skipped, failed } = await redrive(nc, {
    stream: "DEAD",
    filter: ({ error }) => /seq\W+0\b.* is no confirmation/.test(error),
  });
  await workedUpTo(messages + redriven);
  await insist(() => js.publish("out.end", "", { msgID: "end" }));

  const counts = await tally(js, messages);
  return {
    server: nc.info?.version,
    faultsMidRun: midRun,
    elections,
    missing: counts.filter((count) => count === 0).length,
    doubled: counts.filter((count) => count > 1).length,
    redriven,
    dead: skipped + failed,
  };
}

/** How often each number is in OUT. */
async function tally(js: JetStreamClient, messages: number): Promise<number[]> {
  const counts = Array<number>(messages).fill(0);
  const reading = await insist(async () =>
    await (await js.consumers.get("OUT")).consume({ max_messages: 2000, expires: 2000 })
  );
  for await (const msg of reading) {
    if (msg.subject === "out.end") break;
    counts[msg.json<{ n: number }>().n]++;
  }
  return counts;
}
