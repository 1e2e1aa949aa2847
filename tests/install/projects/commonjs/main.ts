// Loads every subpath with `require`, and serves the manual's pipeline.

import { connect } from "@nats-io/transport-node";
import { loadPipeline } from "@msgpipe/msgpipe/config";
import { contract } from "@msgpipe/msgpipe/contract";
import { csv } from "@msgpipe/msgpipe/csv";
import { consume } from "@msgpipe/msgpipe/jetstream";
import { metrics, observe } from "@msgpipe/msgpipe/observe";
import { serve } from "@msgpipe/msgpipe/run";
import { testMsg } from "@msgpipe/msgpipe/testing";
import { pricing } from "./pricing";

export const others = [loadPipeline, contract, csv, consume];

async function main() {
  const { value } = await pricing.transform(testMsg({ data: `{"qty":1}` }));
  // @ts-expect-error: the value is inferred as a number.
  value satisfies string;

  const nc = await connect({ servers: process.env.NATS_URL });
  const runner = serve(nc, observe(pricing, metrics()), { subject: "price" });
  console.log((await nc.request("price", `{"qty":3}`, { timeout: 10_000 })).string());
  await runner.stop();
  await nc.close();
}

main();
