// The typed context in generic functions, reassigned variables, constants and subclasses.

import type { NatsConnection } from "@nats-io/nats-core";
import {
  type Incoming,
  MutableMsg,
  Pipeline,
  type PipelineFn,
  SyncPipeline,
} from "@msgpipe/msgpipe";
import { persist, type PersistOptions } from "@msgpipe/msgpipe/jetstream";
import { logger, observe } from "@msgpipe/msgpipe/observe";
import * as s from "@msgpipe/msgpipe/steps";

declare const nc: NatsConnection;
type Order = { qty: number };
type SignedIn = { user: string };

export const signIn = s.provide("user", () => "ada");
export const isAdmin = s.guard((_, msg: MutableMsg<unknown, SignedIn>) => msg.context.user);
export const secured: Pipeline<unknown, Order, unknown, SignedIn> = new Pipeline(
  s.json<Order>(),
  signIn,
  isAdmin,
);
export type GivenBy<P> = P extends Pipeline<infer _In, infer _Out, never, infer C> ? C : never;
export const given: GivenBy<typeof secured> = { user: "ada" };

export function logged<T, U, Needs, Gives>(
  pipeline: Pipeline<T, U, Needs, Gives>,
): Pipeline<T, U, Needs, Gives> {
  return observe(pipeline, logger());
}

export function providing<Name extends string, R>(name: Name, make: () => Promise<R>) {
  return new Pipeline(s.provide(name, make));
}
providing("rate", () => Promise.resolve(1)).pipe(s.tap((_, msg) => msg.context.rate.toFixed()));

export function retried<T, C>(step: PipelineFn<MutableMsg<T, C>, MutableMsg<T, C>>): typeof step {
  return s.named("retried", s.retry(step));
}

export function asking<T, C>(options: s.RequestStepOptions<T, C>): PipelineFn<MutableMsg<T, C>> {
  return s.request(nc, "a", options);
}

export function askingAt<T, C>(
  subject: (value: T, msg: MutableMsg<T, C>) => string,
  options: s.RequestStepOptions<T, C>,
): PipelineFn<MutableMsg<T, C>> {
  return s.request(nc, subject, options);
}

export function saving<T, C>(options: PersistOptions<T, C>): PipelineFn<MutableMsg<T, C>> {
  return persist(nc, "a", options);
}

export function limited<T>(options: s.RateLimitOptions, first: Pipeline<unknown, T>): typeof first {
  return first.pipe(s.rateLimit(options));
}

export function limitedBy<Options extends s.RateLimitOptions>(options: Options): PipelineFn {
  return s.rateLimit(options);
}

export function afterLog<T>(
  log: ReturnType<typeof s.tap<T, void>>,
  use: (msg: MutableMsg<T>) => void,
) {
  return new Pipeline(s.json<T>(), log, (msg) => (use(msg), msg));
}

export function atOnce<M extends MutableMsg>(step: (msg: MutableMsg) => MutableMsg<M["value"]>) {
  return new SyncPipeline(step);
}

s.request<Order, SignedIn>(nc, "a", {
  headers: (order, msg) => ({ [msg.context.user]: order.qty }),
});
new Pipeline(
  secured,
  s.request(nc, "a", { headers: (order, msg) => ({ [msg.context.user]: order.qty }) }),
);

export let ask = s.request(nc, (order: Order) => `qty.${order.qty}`);
ask = s.request(nc, "a");
ask = (msg) => Promise.resolve(msg);

export let pipeline = new Pipeline(s.json<Order>(), signIn);
pipeline = pipeline.pipe(isAdmin);
pipeline = secured;
pipeline = logged(pipeline);

new Pipeline(s.json<Order>(), signIn, (msg) => {
  msg = MutableMsg.fromMsg(msg);
  msg = new MutableMsg(msg);
  msg.value = { qty: msg.value.qty + msg.context.user.length };
  return msg;
}, s.tap((order) => order.qty));

new Pipeline(
  s.json<Order>(),
  signIn,
  (msg) => MutableMsg.fromMsg(msg),
  s.tap((order) => order.qty),
);

export class Session<T> extends MutableMsg<T, SignedIn> {
  constructor(source: Incoming, user: string) {
    super(source);
    this.context.user = user;
  }
}
new Pipeline((msg) => new Session<Order>(msg, "ada"), isAdmin, s.tap((order) => order.qty));
