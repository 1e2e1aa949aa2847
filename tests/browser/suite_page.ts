/** Runs in the browser: offers the behaviour suite, over either client. */

import { type NatsConnection, wsconnect } from "@nats-io/nats-core";
import { connect } from "nats.ws";
import { cases } from "../behaviour/suite.ts";

const CLIENTS = { wsconnect, "nats.ws": connect };
let nc: NatsConnection;

Object.assign(globalThis, {
  async connectWith(client: keyof typeof CLIENTS, servers: string) {
    nc = await CLIENTS[client]({ servers }) as NatsConnection;
  },
  runCase: (index: number) => cases[index].run(nc),
});
