// An owner that dies on the message "a5".

import { Kvm } from "@nats-io/kv";
import { connect } from "@nats-io/transport-node";
import { Pipeline } from "@msgpipe/msgpipe";
import { consume, persist } from "@msgpipe/msgpipe/jetstream";
import { tap, text } from "@msgpipe/msgpipe/steps";

const nc = await connect({ servers: Deno.args[0] });
const crash = tap((name: string) => name === "a5" && Deno.kill(Deno.pid, "SIGKILL"));
await consume(nc, new Pipeline(text(), crash, persist(nc, "out.c")), {
  stream: "IN",
  consumer: "c",
  deadLetter: "dead.in",
  ordered: { store: await new Kvm(nc).open("leases"), leaseMs: 500, park: "parked" },
  key: (msg) => msg.subject.split(".").at(-1),
  attempts: 1,
  concurrency: 4,
  onError() {},
});
