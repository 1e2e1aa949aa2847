// Sends headers both ways over nats.ws: through `serve`, `request` and a contract's client.

import { connect, headers } from "nats.ws";
import { Pipeline } from "@msgpipe/msgpipe";
import { client, contract, implement } from "@msgpipe/msgpipe/contract";
import { serve } from "@msgpipe/msgpipe/run";
import { request, setHeader, tap } from "@msgpipe/msgpipe/steps";

async function main(servers: string): Promise<unknown[]> {
  const nc = await connect({ servers });
  const seen: unknown[] = [];
  const pings = contract({ ping: { output: null } });
  const ping = tap((_, msg) => void seen.push(msg.headers?.get("Asked")));
  const answer = setHeader("Answered", (_, msg) => `${msg.headers?.get("Asked")} and back`);
  const runners = [
    serve(nc, implement(pings, { ping }), { subject: pings.subjects }),
    serve(nc, answer, { subject: "inner" }),
    serve(nc, new Pipeline(ping, request(nc, "inner", { headers: { Asked: "on" } })), {
      subject: "outer",
    }),
  ];

  await client(nc, pings).call("ping", undefined, { headers: { Asked: "by the client" } });
  const mine = headers();
  mine.set("Asked", "by nats.ws");
  const reply = await nc.request("outer", "", { headers: mine, timeout: 10_000 });
  seen.push(reply.headers?.get("Answered"));

  for (const runner of runners) await runner.stop();
  await nc.close();
  return seen;
}

Object.assign(globalThis, { main });
