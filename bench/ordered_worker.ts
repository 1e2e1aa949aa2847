// A process of `bench/ordered.ts`. Its step takes 5 ms; its argument is its concurrency.

import { Kvm } from "@nats-io/kv";
import { connect } from "@nats-io/transport-node";
import { consume } from "@msgpipe/msgpipe/jetstream";
import { tap } from "@msgpipe/msgpipe/steps";
import { pause } from "./measure.ts";

const nc = await connect({ servers: Deno.env.get("NATS_URL") });
const runner = await consume(nc, tap(() => pause(5)), {
  stream: "IN",
  consumer: { durable_name: "p", filter_subject: "in.{partition}.*", ack_wait: 3e9 },
  deadLetter: false,
  ordered: { store: await new Kvm(nc).create("leases"), partitions: 4, leaseMs: 3000 },
  key: (msg) => msg.subject,
  concurrency: Number(Deno.args[0]),
});
Deno.addSignalListener("SIGTERM", () => runner.stop().then(() => Deno.exit()));
