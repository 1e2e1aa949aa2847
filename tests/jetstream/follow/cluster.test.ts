import assert from "node:assert/strict";
import { jetstreamManager } from "@nats-io/jetstream";
import { connect } from "@nats-io/transport-node";
import { startCluster } from "../../../scripts/nats_server.ts";
import { until } from "../../support/basics.ts";
import { followIn, upTo } from "./with_stream.ts";

Deno.test("each message comes once and in order, on a cluster that loses its leaders", async () => {
  await using stack = new AsyncDisposableStack();
  const servers = (await startCluster()).map((server) => stack.use(server));
  const open = async (urls: string[]) =>
    stack.adopt(
      await connect({
        servers: urls,
        noRandomize: true,
        reconnectTimeWait: 20,
        maxReconnectAttempts: -1,
      }),
      (nc) => nc.close(),
    );
  const urls = servers.map(({ url }) => url);
  const jsm = await jetstreamManager(await open(urls), { checkAPI: false, timeout: 1000 });
  const persistently = (request: () => Promise<unknown>) =>
    until(() => request().catch(() => false), 90_000);
  await persistently(() => jsm.streams.add({ name: "IN", subjects: ["in"], num_replicas: 3 }));
  let sent = 0;
  async function send(count: number): Promise<void> {
    for (const n of upTo(count, sent + 1)) {
      await persistently(() => jsm.jetstream().publish("in", "", { msgID: `${n}` }));
    }
    sent += count;
  }
  await send(60);

  // One follower is connected to each server, so that some lose their link and some do not.
  const { signal } = new AbortController();
  const followers = await Promise.all(urls.map(async (url) => {
    const options = { signal, jetstream: { timeout: 1000 } };
    return stack.use(await followIn(await open([url, ...urls]), options));
  }));
  const serverNamed = (name = "") => servers[Number(name.slice(1))];
  const leaders = [
    async () => (await jsm.streams.info("IN")).cluster?.leader,
    async () => (await jsm.consumers.list("IN").next())[0]?.cluster?.leader,
  ];
  for (const leaderOf of leaders) {
    let leader: string | undefined;
    await persistently(async () => leader = await leaderOf());
    await Promise.all([send(20), serverNamed(leader).halt("SIGKILL")]);
    await send(20);
    const { last_seq } = (await jsm.streams.info("IN")).state;
    await until(() => followers.every((f) => f.seen.at(-1) === last_seq), 90_000);
    for (const f of followers) assert.deepEqual(f.seen, upTo(last_seq));

    await serverNamed(leader).start();
    await persistently(async () => {
      const { cluster } = await jsm.streams.info("IN");
      return cluster!.replicas!.every(({ current }) => current);
    });
  }
  await persistently(async () => (await jsm.consumers.list("IN").next()).length === 3);
});
