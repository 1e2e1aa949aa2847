import { Kvm } from "@nats-io/kv";
import { type ConsumeOptions, partitionOf } from "@msgpipe/msgpipe/jetstream";
import { until } from "../../support/basics.ts";
import { IS_PRODUCTION } from "../../support/nats.ts";
import { isSettled } from "../../support/settled.ts";
import { withStreams } from "../streams.ts";

/** As `withStreams`, with a bucket, and subjects `in.<partition>.<key>`. A payload is `a1`, `b2`. */
export async function withPartitions(partitions: number) {
  const t = await withStreams();
  const store = await new Kvm(t.nc).create("leases");
  return {
    ...t,
    store,
    async send(payloads: string) {
      for (const payload of payloads.split(" ")) {
        await t.js.publish(`in.${partitionOf(payload[0], partitions)}.${payload[0]}`, payload);
      }
    },
    start: async (
      pipeline: Parameters<typeof t.start>[0],
      { count = partitions, leaseMs = 60_000, ack_wait = 3600e9, ...options }:
        & Partial<ConsumeOptions>
        & { count?: number; leaseMs?: number; ack_wait?: number } = {},
      nc = t.nc,
    ) =>
      t.start(pipeline, {
        consumer: { durable_name: "c", filter_subject: "in.{partition}.>", ack_wait },
        ordered: {
          store: await new Kvm(nc).open("leases", { allow_direct: IS_PRODUCTION }),
          partitions: count,
          leaseMs,
        },
        key: (msg) => msg.subject,
        concurrency: 8,
        ...options,
      }, nc),
    settled: (timeoutMs?: number) =>
      until(async () => {
        const listed = await t.jsm.consumers.list("IN").next();
        const infos = await Promise.all(listed.map(({ name }) => t.jsm.consumers.info("IN", name)));
        return (await Promise.all(infos.map((info) => isSettled(t.jsm, info)))).every(Boolean);
      }, timeoutMs),
  };
}

/** The runs of one key, as text. */
export const runsOf = (key: string, runs: string[]) =>
  runs.filter((run) => run[0] === key).join(" ");
