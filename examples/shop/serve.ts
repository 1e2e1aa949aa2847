// Runs a nats-server, the service and the page on loopback. Run it with `deno task demo:shop`.

import { connect } from "@nats-io/transport-node";
import { bundleForBrowser } from "../../scripts/browser_bundle.ts";
import { startServer } from "../../scripts/nats_server.ts";
import { toggleOnEnter } from "../../scripts/toggle_server.ts";
import { startService } from "./service.ts";

/** Starts it all, on free ports. */
export async function startShop() {
  await using parts = new AsyncDisposableStack();
  const nats = parts.use(await startServer());
  const nc = await connect({ servers: nats.url, maxReconnectAttempts: -1, reconnectTimeWait: 250 });
  parts.defer(() => nc.close());
  const service = parts.use(await startService(nc));

  const files = new Map([
    ["/", ["text/html", await Deno.readTextFile(new URL("index.html", import.meta.url))]],
    ["/page.js", ["text/javascript", await bundleForBrowser(new URL("page.ts", import.meta.url))]],
    ["/nats-url", ["text/plain", nats.wsUrl]],
  ]);
  const http = parts.use(
    Deno.serve({ hostname: "127.0.0.1", port: 0, onListen() {} }, ({ url }) => {
      const [type, body] = files.get(new URL(url).pathname) ?? [];
      if (!type) return new Response("not found", { status: 404 });
      return new Response(body, { headers: { "Content-Type": `${type}; charset=utf-8` } });
    }),
  );

  const running = parts.move();
  const url = `http://127.0.0.1:${http.addr.port}/`;
  return { url, nats, nc, service, [Symbol.asyncDispose]: () => running.disposeAsync() };
}

if (import.meta.main) {
  const { url, nats } = await startShop();
  console.log(`The shop: ${url}`);
  await toggleOnEnter(nats);
}
