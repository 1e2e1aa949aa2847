import type { NatsConnection } from "@nats-io/nats-core";
import {
  type Incoming,
  type Msg,
  MutableMsg,
  Pipeline,
  type PipelineFn,
  type Result,
  SyncPipeline,
} from "@msgpipe/msgpipe";
import {
  consume,
  type ConsumeOptions,
  persist,
  type PersistOptions,
} from "@msgpipe/msgpipe/jetstream";
import { logger, observe } from "@msgpipe/msgpipe/observe";
import { type Item, run, type RunnerOptions, serve } from "@msgpipe/msgpipe/run";
import * as s from "@msgpipe/msgpipe/steps";

declare const nc: NatsConnection;
type Step<T, U = T> = PipelineFn<MutableMsg<T>, MutableMsg<U>>;

export function joined<A, B, C>(first: Pipeline<A, B>, second: Pipeline<B, C>): Pipeline<A, C> {
  return new Pipeline(first, second);
}

export function piped<A, B, C>(first: Pipeline<A, B>, step: Step<B, C>): Pipeline<A, C> {
  return first.pipe(step);
}

export function pipedAtOnce<A, B, C>(
  first: SyncPipeline<A, B>,
  step: (msg: MutableMsg<B>) => MutableMsg<C>,
): SyncPipeline<A, C> {
  return first.pipe(step);
}

export function valueOf<T>(pipeline: SyncPipeline<unknown, T>, msg: Msg): T {
  const result: Result<MutableMsg<T>> = pipeline.transform(msg);
  if (result.isError) throw result.error;
  return result.value.value;
}

export async function transformed<P extends Pipeline, M extends Incoming>(pipeline: P, msg: M) {
  return (await pipeline.transform(msg)).string();
}

export function ofAnyMessage<M extends Msg>(step: PipelineFn<MutableMsg, M>) {
  return new Pipeline(step, s.maxBytes(1));
}

export function ofAnyMessageAtOnce<M extends Msg>(step: (msg: MutableMsg) => M) {
  return new SyncPipeline(step);
}

export function afterAnyMessage<M extends MutableMsg>(step: PipelineFn<MutableMsg, M>) {
  return new Pipeline(step, s.tap((_, msg) => msg.subject));
}

export function pipedToAnyMessage<M extends Msg>(step: (msg: MutableMsg) => M) {
  return new Pipeline().pipe(step);
}

export function pipedAtOnceToAnyMessage<M extends Msg>(step: (msg: MutableMsg) => M) {
  return new SyncPipeline().pipe(step);
}

export function parsedAtOnce<M extends Msg>(step: (msg: MutableMsg<string>) => M) {
  return new SyncPipeline(s.text(), step);
}

export function ofAnyStep<S extends PipelineFn>(step: S) {
  return new Pipeline(step, s.retry(step));
}

export function ofAnySteps<S extends PipelineFn[]>(...steps: S) {
  return new Pipeline(...steps);
}

export function hardened<T, U>(step: Step<T, U>): Step<T, U> {
  return s.timeout(s.retry(s.dedupe(step)), 100);
}

export function orElse<T, U>(step: Step<T, U>, fallback: Step<T, U>): Step<T, U> {
  return s.recover(step, (_, msg) => fallback(msg));
}

export function onlyIf<T>(test: (value: T) => boolean, step: Step<T>): Step<T> {
  return s.when(test, step);
}

export function either<T, U>(
  test: (value: T) => boolean,
  a: Step<T, U>,
  b: Step<T, U>,
): Step<T, U> {
  return s.when(test, a, b);
}

export function routed<T, U>(routes: Record<string, Step<T, U>>): Step<T, U> {
  return s.route(routes);
}

export function routedBy<Pattern extends string>(routes: Record<Pattern, Step<unknown>>) {
  return new Pipeline(s.route(routes));
}

export function routedByTable<Routes extends Record<string, Step<unknown>>>(routes: Routes) {
  return s.route(routes);
}

export function toAll<T>(...steps: Step<T>[]): Step<T> {
  return s.broadcast(...steps);
}

export function forEach<P>(step: Step<P>): Step<P[]> {
  return s.each((parts: P[]) => parts, step);
}

export function decoding<T>(codec: s.Codec<T>, use: (value: T) => void): Pipeline<unknown, T> {
  return new Pipeline(s.decode(codec), s.tap(use), s.encode(codec));
}

export function saving<T>(options: PersistOptions<T>): Step<T> {
  return persist(nc, "saved", options);
}

export function once<T>(step: Step<T>, options: s.DedupeOptions<T>): Step<T> {
  return s.dedupe(step, options);
}

export function logged<T, U>(pipeline: Pipeline<T, U>): Pipeline<T, U> {
  return observe(pipeline, logger());
}

export function loggedAs<P extends Pipeline>(pipeline: P): Pipeline {
  return observe(pipeline, logger());
}

export function running<T>(items: Item<T>[], step: Step<T>, options: RunnerOptions<T>) {
  return run(items, step, options);
}

export function runningAny<I extends Item<number>>(items: AsyncIterable<I>) {
  return run(items, s.tap((n) => n.toFixed()));
}

export function started<T, Options extends ConsumeOptions>(p: Pipeline<unknown, T>, o: Options) {
  return [serve(nc, p, { subject: "a" }), consume(nc, p, o)];
}

export function withValue<T, U>(msg: MutableMsg<T>, value: U): MutableMsg<U> {
  const copy = MutableMsg.fromMsg(msg) as MutableMsg<unknown> as MutableMsg<U>;
  copy.value = value;
  return copy;
}

// Type arguments that are written out.
type Order = { qty: number };
s.tap<Order, void>((order) => void order.qty);
s.filter<Order, boolean>((order) => order.qty > 0);
s.scan<Order, number>((sum, order) => sum + order.qty, 0);
s.batch<Order>(([first]) => first.value.qty, { size: 1 });
s.each<Order[], Order>((orders) => orders, s.tap((order) => order.qty));
s.broadcast<Order>(s.tap((order) => order.qty));
s.request<Order>(nc, (order) => `qty.${order.qty}`);
s.when<Order, boolean, MutableMsg<Order>>((order) => order.qty > 0, (msg) => msg);
s.route<Order, { a: MutableMsg<Order> }>({ a: (msg) => msg });
persist<Order>(nc, (order) => `qty.${order.qty}`);
new Pipeline<Order>();
new Pipeline<Order>(s.tap((order) => order.qty));
// @ts-expect-error breaks: Type arguments after `Pipeline`
new Pipeline<Order>(s.tap((order) => order.qty), (msg) => (msg.value.qty, msg));
new Pipeline<unknown, MutableMsg<Order>>(s.json());
observe<unknown, Order>(new Pipeline(s.json<Order>()), logger());
