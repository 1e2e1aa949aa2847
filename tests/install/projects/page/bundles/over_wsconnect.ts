// Carries headers through `consume`, `persist` and `follow`, over nats-core's own `wsconnect`.

import { jetstream, jetstreamManager } from "@nats-io/jetstream";
import { headers, wsconnect } from "@nats-io/nats-core";
import { consume, follow, persist } from "@msgpipe/msgpipe/jetstream";
import { tap } from "@msgpipe/msgpipe/steps";

async function main(servers: string): Promise<unknown[]> {
  const nc = await wsconnect({ servers });
  const jsm = await jetstreamManager(nc);
  for (const name of ["in", "out"]) await jsm.streams.add({ name, subjects: [name] });
  const mine = headers();
  mine.set("Asked", "by nats-core");
  await jetstream(nc).publish("in", "", { headers: mine });

  const copy = persist(nc, "out", {
    headers: (_, msg) => ({ Answered: `${msg.headers?.get("Asked")} and back` }),
  });
  const worker = await consume(nc, copy, {
    stream: "in",
    consumer: { durable_name: "c" },
    deadLetter: false,
  });
  const { promise, resolve } = Promise.withResolvers();
  const follower = await follow(nc, tap((_, msg) => resolve(msg.headers?.get("Answered"))), {
    stream: "out",
    from: "start",
  });
  const seen = [await promise];

  await worker.stop();
  await follower.stop();
  await nc.close();
  return seen;
}

Object.assign(globalThis, { main });
