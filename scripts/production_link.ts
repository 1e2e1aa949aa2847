// The links of the production set-up's first server: to its clients, and to the other two servers.
// They have a thread of their own, so that they run on while a step blocks the event loop.

import { Buffer } from "node:buffer";

/** The loopback ports to which links lead, or those on which they listen. */
export interface LinkPorts {
  clients: number[];
  routes: number[];
}

/** The message that starts the thread. Each switch is one byte of shared memory, and is on at 1. */
export interface LinkSetUp extends LinkPorts {
  keepsClientsOut: Uint8Array;
  stopsReplication: Uint8Array;
}

/** The delay in each direction, for the first client, the second and so on. */
const CLIENT_DELAYS_MS = [1, 3, 2];

/**
 * How late the first server hears of a write. That is longer than any client's round trip, which
 * would otherwise hide that a follower's replica can lag.
 */
const REPLICATION_DELAY_MS = 10;

/** Sees each chunk in one direction of one connection, and gives its delay. */
type DelayOf = (chunk: Uint8Array) => number;
type Delays = [toServer: DelayOf, fromServer: DelayOf];

let clients = 0;
function clientDelays(): Delays {
  const ms = CLIENT_DELAYS_MS[clients++ % CLIENT_DELAYS_MS.length];
  return [() => ms, () => ms];
}

/** Servers replicate over the system account's route, which names that account in its greeting. */
function routeDelays(stopsReplication: Uint8Array): Delays {
  let greetings = 4;
  let ms = 0;
  const read = (chunk: Uint8Array) => {
    if (greetings-- > 0 && new TextDecoder().decode(chunk).includes(`"route_account"`)) {
      ms = REPLICATION_DELAY_MS;
    }
    if (Atomics.load(stopsReplication, 0)) misaddressReplication(chunk);
  };
  return [(chunk) => (read(chunk), 0), (chunk) => (read(chunk), ms)];
}

/** Changes the subjects of the streams' Raft entries and votes to ones that no server listens to. */
function misaddressReplication(chunk: Uint8Array): void {
  const bytes = Buffer.from(chunk.buffer);
  for (const start of ["$NRG.AE.S-", "$NRG.V.S-"]) {
    for (let at; (at = bytes.indexOf(`MSG ${start}`)) >= 0;) bytes.write("MSG $OFF", at);
  }
}

/** Passes each chunk on after its delay, in order, until either side closes. */
async function relay(from: Deno.TcpConn, to: Deno.TcpConn, delayOf: DelayOf): Promise<void> {
  to.setNoDelay(true);
  const writer = to.writable.getWriter();
  const buffer = new Uint8Array(256 * 1024);
  let last: Promise<unknown> = Promise.resolve();
  for (let size; (size = await from.read(buffer).catch(() => null)) !== null;) {
    const chunk = buffer.slice(0, size);
    const ms = delayOf(chunk);
    const due = ms && new Promise((resolve) => setTimeout(resolve, ms));
    last = Promise.all([last, due]).then(() => writer.write(chunk)).catch(() => {});
  }
  await last;
  await writer.close().catch(() => {});
}

function link(port: number, delays: () => Delays, isOpen = () => true): number {
  const listener = Deno.listen({ hostname: "127.0.0.1", port: 0 });
  async function serve(client: Deno.TcpConn): Promise<void> {
    using _ = client;
    if (!isOpen()) return;
    using server = await Deno.connect({ hostname: "127.0.0.1", port });
    const [toServer, fromServer] = delays();
    await Promise.race([relay(client, server, toServer), relay(server, client, fromServer)]);
  }
  (async () => {
    for await (const client of listener) serve(client).catch(() => {});
  })();
  return listener.addr.port;
}

const thread = self as unknown as Worker;
thread.onmessage = ({ data }: MessageEvent<LinkSetUp>) => {
  const isOpen = () => !Atomics.load(data.keepsClientsOut, 0);
  thread.postMessage({
    clients: data.clients.map((port) => link(port, clientDelays, isOpen)),
    routes: data.routes.map((port) => link(port, () => routeDelays(data.stopsReplication))),
  });
};
