// Steps and pipelines as a team's shared package exports them.

import { z } from "zod";
import { type MutableMsg, Pipeline, type PipelineFn, SyncPipeline } from "@msgpipe/msgpipe";
import * as s from "@msgpipe/msgpipe/steps";

export const Order = z.object({ qty: z.number() });
type Order = z.infer<typeof Order>;

export const log = s.tap((order: Order) => void order);
export const user = s.provide("user", () => "ann");
export const price = s.map((order: Order) => order.qty * 250);
export const patient = s.retry(s.timeout(price, 1000));
export const pricing = new Pipeline(s.json(Order), log, user, patient);
export const sync = new SyncPipeline(s.json(Order), log, price);
export const longer = pricing.pipe(s.setHeader("Priced", "yes"));
export const routed = s.route({ "orders.:id": pricing, ">": s.text() });
export const branched = new Pipeline(s.json(Order), s.when(({ qty }) => qty > 1, price, log));

export const parsed = <T>(schema: z.ZodType<T>) => new Pipeline(s.json(schema), s.tap(() => {}));
export const logged = <T>(write: (value: T) => void) => s.tap(write);
export const mapped = <T, R>(fn: (value: T) => R) => new Pipeline(s.json<T>(), s.map(fn));
export const guarded = <T, R>(step: PipelineFn<MutableMsg<T>, MutableMsg<R>>) =>
  new Pipeline(s.json<T>(), s.provide("at", () => Date.now()), s.retry(step));
export const extended = <In, Out>(pipeline: Pipeline<In, Out>) => pipeline.pipe(s.tap(() => {}));
