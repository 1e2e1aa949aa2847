/** What the tests of time limits share. */

import assert from "node:assert/strict";
import { Kvm } from "@nats-io/kv";
import type { NatsConnection } from "@nats-io/nats-core";
import { tap } from "@msgpipe/msgpipe/steps";
import { startProxy } from "../../../scripts/proxy.ts";
import { until } from "../../support/basics.ts";
import { isDown, type Step } from "../doubts.ts";
import { withStreams } from "../streams.ts";

export const LIMIT_MS = 500;
const QUICK = { attempts: 1, backoff: 20 };
export const MODES = {
  isDown: () => ({ ...QUICK, outage: { isDown } }),
  ordered: async (nc: NatsConnection) => ({
    ...QUICK,
    ordered: { store: await new Kvm(nc).create("leases"), leaseMs: 60_000 },
  }),
};

/** The streams, and `far`: a connection for the steps, which can stall while the worker's is well. */
export async function withFarLink() {
  await using stack = new AsyncDisposableStack();
  const t = stack.use(await withStreams());
  const link = stack.use(await startProxy(t.server.url));
  return Object.assign(stack.move(), { t, link, far: await t.open({ servers: link.url }) });
}

/** Sends one message while the link stalls, and expects it to succeed when the link is back. */
export async function expectToWait(
  { t, link }: Awaited<ReturnType<typeof withFarLink>>,
  step: Step,
  options: object,
  payload = "a",
) {
  await using runner = await t.start(step, options);
  link.stall();
  await t.send(payload);
  await until(() => runner.stats.failed >= 3 || runner.stats.dead > 0);
  link.resume();
  await t.settled();
  assert.deepEqual(await t.texts("DEAD"), [], `${t.errors.at(-1)}`);
}

/** Ends only when its message is aborted. */
export const hang = tap((_, msg) =>
  new Promise((end) => msg.signal.addEventListener("abort", end))
);
