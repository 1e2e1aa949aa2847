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

/** Takes the chunks of one direction of one connection, and sends them on when they are due. */
type Relay = (chunk: Buffer, send: (bytes: Buffer, delayMs: number) => void) => void;

let clients = 0;
function clientRelays(): [Relay, Relay] {
  const delayMs = CLIENT_DELAYS_MS[clients++ % CLIENT_DELAYS_MS.length];
  const relay: Relay = (chunk, send) => send(chunk, delayMs);
  return [relay, relay];
}

/** A route's message that carries a stream's Raft entries, or a vote for its leader. */
const REPLICATION = /^[RH]MSG (?:\S+ )?\$NRG\.(?:AE|V)\.S-/;

/** Passes a route's messages on at once, except for those that replicate a stream. */
function routeRelay(delayMs: number, stopsReplication: Uint8Array): Relay {
  /** The start of a message, and how many of its bytes are known to be missing. */
  let rest: Buffer[] = [];
  let missing = 0;
  return (chunk, send) => {
    rest.push(chunk);
    if ((missing -= chunk.length) > 0) return;
    const bytes = rest.length > 1 ? Buffer.concat(rest) : chunk;
    const [now, later]: Buffer[][] = [[], []];
    let start = 0;
    for (let lineEnd; (lineEnd = bytes.indexOf(10, start) + 1) > 0;) {
      // A message's first line ends with the size of what follows it.
      const line = bytes.toString("latin1", start, lineEnd);
      const hasBody = /^[RHL]MSG /.test(line);
      const end = lineEnd + (hasBody ? Number(line.slice(line.lastIndexOf(" "))) + 2 : 0);
      if ((missing = end - bytes.length) > 0) break;
      (REPLICATION.test(line) ? later : now).push(bytes.subarray(start, end));
      start = end;
    }
    rest = start < bytes.length ? [bytes.subarray(start)] : [];
    if (now.length > 0) send(Buffer.concat(now), 0);
    if (later.length > 0 && !Atomics.load(stopsReplication, 0)) send(Buffer.concat(later), delayMs);
  };
}

/** Ends when `from` has closed, and all that it sent has been passed on. */
async function pass(from: Deno.TcpConn, to: Deno.TcpConn, relay: Relay): Promise<void> {
  to.setNoDelay(true);
  const writer = to.writable.getWriter();
  const write = (bytes: Buffer) => void writer.write(bytes).catch(() => {});
  // One relay has one delay, and each timer sends the oldest bytes, so none overtake others.
  const delayed: Buffer[] = [];
  let last: Promise<void> | undefined;
  function send(bytes: Buffer, delayMs: number): void {
    if (delayMs === 0) return write(bytes);
    delayed.push(bytes);
    last = new Promise((resolve) => setTimeout(() => resolve(write(delayed.shift()!)), delayMs));
  }
  const buffer = new Uint8Array(256 * 1024);
  for (let size; (size = await from.read(buffer).catch(() => null)) !== null;) {
    relay(Buffer.from(buffer.subarray(0, size)), send);
  }
  await last;
  await writer.close().catch(() => {});
}

/** Listens for connections to pass on to `port`, and returns its own port. */
function link(
  port: number,
  relays: () => [toServer: Relay, fromServer: Relay],
  isOpen = () => true,
): number {
  const listener = Deno.listen({ hostname: "127.0.0.1", port: 0 });
  async function serve(client: Deno.TcpConn): Promise<void> {
    using _ = client;
    if (!isOpen()) return;
    using server = await Deno.connect({ hostname: "127.0.0.1", port });
    const [toServer, fromServer] = relays();
    await Promise.race([pass(client, server, toServer), pass(server, client, fromServer)]);
  }
  (async () => {
    for await (const client of listener) serve(client).catch(() => {});
  })();
  return listener.addr.port;
}

const thread = self as unknown as Worker;
thread.onmessage = ({ data }: MessageEvent<LinkSetUp>) => {
  const isOpen = () => !Atomics.load(data.keepsClientsOut, 0);
  const routeRelays = (): [Relay, Relay] => [
    routeRelay(0, data.stopsReplication),
    routeRelay(REPLICATION_DELAY_MS, data.stopsReplication),
  ];
  thread.postMessage({
    clients: data.clients.map((port) => link(port, clientRelays, isOpen)),
    routes: data.routes.map((port) => link(port, routeRelays)),
  });
};
