import type { ConsumerInfo, JetStreamManager } from "@nats-io/jetstream";

/**
 * Whether the consumer has nothing left to deliver, nor to be acked. Its own counts cannot show that:
 * even on one server, it hears of a new message only after the publish ack has gone out.
 */
export async function isSettled({ streams }: JetStreamManager, info: ConsumerInfo) {
  if (info.num_pending + info.num_ack_pending > 0) return false;
  const { filter_subject, filter_subjects = [filter_subject || ">"] } = info.config;
  const unseen = await Promise.all(filter_subjects.map((next_by_subj) => {
    const query = { seq: info.delivered.stream_seq + 1, next_by_subj };
    return streams.getMessage(info.stream_name, query).catch(() => null);
  }));
  return !unseen.some(Boolean);
}
