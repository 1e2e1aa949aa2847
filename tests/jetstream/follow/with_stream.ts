import type { JsMsg, StreamConfig } from "@nats-io/jetstream";
import { Pipeline } from "@msgpipe/msgpipe";
import { follow, type FollowOptions } from "@msgpipe/msgpipe/jetstream";
import * as s from "@msgpipe/msgpipe/steps";
import type { NatsConnection } from "@nats-io/nats-core";
import { setUp, type SetUpOptions } from "../../support/nats.ts";

export const upTo = (count: number, first = 1) =>
  Array.from({ length: count }, (_, i) => first + i);

/** Follows the stream IN, and records each message's sequence once `work` is done with it. */
export async function followIn(
  nc: NatsConnection,
  more: Partial<FollowOptions> = {},
  work = (_seq: number, _subject: string): unknown => 0,
) {
  const seen: number[] = [];
  const errors: Error[] = [];
  const pipeline = new Pipeline(
    s.map((_, msg) => (msg.source as JsMsg).seq),
    s.tap((seq, msg) => work(seq, msg.subject)),
    s.tap((seq) => seen.push(seq)),
  );
  const onError = (error: unknown) => errors.push(error as Error);
  return { ...await follow(nc, pipeline, { stream: "IN", onError, ...more }), seen, errors };
}

/** A server with the stream IN, and ways to fill it and to follow it. */
export async function withStream(config: Partial<StreamConfig> = {}, server: SetUpOptions = {}) {
  const t = await setUp(server);
  await t.addStream("IN", config);
  return {
    ...t,
    async send(count: number, subjectOf = (_: number) => "in.a") {
      await Promise.all(upTo(count).map((n) => t.js.publish(subjectOf(n), "x")));
    },
    start: (more?: Partial<FollowOptions>, nc = t.nc, work?: Parameters<typeof followIn>[2]) =>
      followIn(nc, more, work),
    consumerCount: async () => (await t.jsm.streams.info("IN")).state.consumer_count,
  };
}
