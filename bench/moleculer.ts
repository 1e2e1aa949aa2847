/** The relay on `@moleculer/channels`, at its best settings. It sends no message ids. */

import { createRequire } from "node:module";
import process from "node:process";
import { EDITS, type Order } from "./orders.ts";
import type { Relay } from "./relays.ts";

const load = (name: string) => createRequire(`${process.env.PEERS}/`)(name);

/** Its name, with the version that is installed. */
export const moleculerName = (): string =>
  `@moleculer/channels ${load("@moleculer/channels/package.json").version}`;

export const moleculer: Relay = async (nc, { count, restartClock }) => {
  const connectionOptions = { servers: nc.getServer(), noAsyncTraces: true };
  const adapter = { type: "NATS", options: { maxInFlight: 1000, nats: { connectionOptions } } };
  const broker = new (load("moleculer").ServiceBroker)({
    logger: false,
    skipProcessEventRegistration: true,
    middlewares: [load("@moleculer/channels").Middleware({ adapter })],
  });
  let [begun, finished] = [0, 0];
  await new Promise<void>((resolve, reject) => {
    const channel = {
      group: "moleculer",
      nats: {
        streamConfig: { name: "IN" },
        consumerOptions: { config: { deliver_policy: "all" } },
      },
      async handler(order: Order) {
        if (begun++ === 0) restartClock();
        await broker.sendToChannel("out", EDITS[0](order));
        if (++finished === count) resolve();
      },
    };
    broker.createService({ name: "relay", channels: { in: channel } });
    broker.start().catch(reject);
  });
  return async () => {
    await new Promise((resolve) => setTimeout(resolve, 10));
    await broker.stop();
  };
};
