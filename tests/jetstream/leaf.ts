import { freePort } from "../../scripts/commands.ts";
import { startProxy } from "../../scripts/proxy.ts";
import { until } from "../support/basics.ts";
import { withStreams } from "./streams.ts";

/** A hub with the streams, and a leaf with none, whose link to it can be lost. */
export async function withLeaf() {
  await using stack = new AsyncDisposableStack();
  const port = freePort();
  const link = stack.use(await startProxy(`nats://127.0.0.1:${port}`));
  // Otherwise the leaf would learn of the hub's own port, and go round the proxy.
  const advertise = new URL(link.url).host;
  const hub = stack.use(
    await withStreams({
      jetstream: "domain: hub",
      firstConfig: `leafnodes { listen: "127.0.0.1:${port}", advertise: "${advertise}" }`,
    }),
  );
  const leaf = stack.use(
    await withStreams({
      jetstream: "domain: leaf",
      config: `leafnodes { remotes: [{ url: "${link.url}" }] }`,
    }),
  );
  for (const name of ["IN", "OUT", "DEAD"]) await leaf.jsm.streams.delete(name);
  const isLinked = () => leaf.nc.request("$JS.hub.API.INFO").then(() => true, () => false);
  await until(isLinked);
  return Object.assign(stack.move(), {
    hub,
    leaf,
    nc: leaf.nc,
    async unlink() {
      link.stall();
      link.cut();
      await until(async () => !await isLinked());
    },
    relink: link.resume,
  });
}
