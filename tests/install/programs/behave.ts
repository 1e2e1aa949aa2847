// Runs the behaviour suite on the server that the first argument names.

import process from "node:process";
import { connect } from "@nats-io/transport-node";
import { cases } from "../../behaviour/suite.ts";

const nc = await connect({ servers: process.argv[2] });
for (const { name, run } of cases) {
  await run(nc as never);
  console.log(name);
}
await nc.close();
