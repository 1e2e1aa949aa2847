// Serves the two pages and a nats-server on loopback. Run it with `deno task demo:browser`.

import { connect } from "@nats-io/transport-node";
import { bundleForBrowser } from "../../scripts/browser_bundle.ts";
import { startServer } from "../../scripts/nats_server.ts";
import { toggleOnEnter } from "../../scripts/toggle_server.ts";
import { nthOrder } from "./feed.ts";

const here = (name: string) => new URL(name, import.meta.url);

/** Starts it all. An order is published every `feedMs`; port 0 is any free one. */
export async function startDemo({ port = 0, feedMs = 900 } = {}) {
  await using parts = new AsyncDisposableStack();
  const nats = parts.use(await startServer());
  const files = new Map<string, [type: string, body: string]>([
    ["/", ["text/html", await Deno.readTextFile(here("index.html"))]],
    ["/app.js", ["text/javascript", await bundleForBrowser(here("app.ts"))]],
    ["/minimal.html", ["text/html", await Deno.readTextFile(here("minimal.html"))]],
    ["/msgpipe.js", ["text/javascript", await bundleForBrowser(here("msgpipe.ts"))]],
    ["/nats-url", ["text/plain", nats.wsUrl]],
  ]);
  for (const name of ["page.css", "diagram.css", "messages.css"]) {
    files.set(`/${name}`, ["text/css", await Deno.readTextFile(here(name))]);
  }

  const http = parts.use(Deno.serve({ hostname: "127.0.0.1", port, onListen() {} }, (request) => {
    const { pathname } = new URL(request.url);
    const file = files.get(pathname);
    if (!file) return new Response("not found", { status: 404 });
    const inline = pathname === "/minimal.html" ? "'unsafe-inline'" : "";
    return new Response(file[1], {
      headers: {
        "Content-Type": `${file[0]}; charset=utf-8`,
        "Content-Security-Policy":
          `default-src 'self' ${inline}; img-src data:; connect-src 'self' ${nats.wsUrl}`,
        // Isolation gives the page a clock that is fine enough to time a step.
        "Cross-Origin-Opener-Policy": "same-origin",
        "Cross-Origin-Embedder-Policy": "require-corp",
      },
    });
  }));

  const nc = await connect({ servers: nats.url, maxReconnectAttempts: -1, reconnectTimeWait: 250 });
  parts.defer(() => nc.close());
  let count = 0;
  const feed = setInterval(() => nc.publish(...nthOrder(count++)), feedMs);
  parts.defer(() => clearInterval(feed));

  const running = parts.move();
  const url = `http://127.0.0.1:${http.addr.port}/`;
  return { url, nats, nc, [Symbol.asyncDispose]: () => running.disposeAsync() };
}

if (import.meta.main) {
  const given = Deno.env.get("PORT") || "0";
  if (!/^\d+$/.test(given) || Number(given) > 65535) {
    console.error(`PORT must be a number from 0 to 65535, not ${JSON.stringify(given)}`);
    Deno.exit(2);
  }
  const { url, nats } = await startDemo({ port: Number(given) });
  console.log(`The live page:    ${url}\nThe minimal page: ${url}minimal.html`);
  await toggleOnEnter(nats);
}
