// The links of the production set-up's first server: to its clients, and to the other two servers.
// They have a thread of their own, so that they run on while a step blocks the event loop.

/** The loopback ports to which links lead, or those on which they listen. */
export interface LinkPorts {
  clients: number[];
  routes: number[];
}

/** The delay in each direction, for the first client, the second and so on. */
const CLIENT_DELAYS_MS = [1, 3, 2];

/**
 * How late the first server hears of a write. That is longer than any client's round trip, which
 * would otherwise hide that a follower's replica can lag.
 */
const REPLICATION_DELAY_MS = 10;

/** Gives the delay of each chunk in one direction of one connection. */
type DelayOf = (chunk: Uint8Array) => number;
type Delays = [toServer: DelayOf, fromServer: DelayOf];

let clients = 0;
function clientDelays(): Delays {
  const ms = CLIENT_DELAYS_MS[clients++ % CLIENT_DELAYS_MS.length];
  return [() => ms, () => ms];
}

/** Servers replicate over the system account's route, which names that account in its greeting. */
function routeDelays(): Delays {
  let greetings = 4;
  let ms = 0;
  const read = (chunk: Uint8Array) => {
    if (greetings-- > 0 && new TextDecoder().decode(chunk).includes(`"route_account"`)) {
      ms = REPLICATION_DELAY_MS;
    }
  };
  return [(chunk) => (read(chunk), 0), (chunk) => (read(chunk), ms)];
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

function link(port: number, delays: () => Delays): number {
  const listener = Deno.listen({ hostname: "127.0.0.1", port: 0 });
  async function serve(client: Deno.TcpConn): Promise<void> {
    using _ = client;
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
thread.onmessage = ({ data }: MessageEvent<LinkPorts>) =>
  thread.postMessage({
    clients: data.clients.map((port) => link(port, clientDelays)),
    routes: data.routes.map((port) => link(port, routeDelays)),
  });
