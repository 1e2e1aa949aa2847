import {
  Dropped,
  type Incoming,
  type Msg,
  MutableMsg,
  Pipeline,
  type PipelineFn,
  type Pipelines,
  Rejected,
  type Result,
  SyncPipeline,
  type SyncPipelines,
} from "@msgpipe/msgpipe";
import { ConfigError } from "@msgpipe/msgpipe/config";
import type { ConsumeOptions } from "@msgpipe/msgpipe/jetstream";
import { logger, observe } from "@msgpipe/msgpipe/observe";
import type { Item, RunnerStats, ServeOptions } from "@msgpipe/msgpipe/run";
import * as s from "@msgpipe/msgpipe/steps";

type Order = { qty: number };

export class Named extends Pipeline {
  constructor(readonly title: string, ...steps: PipelineFn[]) {
    super(...steps);
  }

  override transform(msg: Incoming): Promise<MutableMsg> {
    return super.transform(msg);
  }
}
export const named: Pipeline = observe(new Named("orders", s.json()), logger());

export class Parsing extends SyncPipeline {
  constructor() {
    super(s.json());
  }
}

export class OfOrders extends Pipeline<Order> {}

export class Priced extends Pipeline<unknown, MutableMsg<Order>, MutableMsg<number>> {
  constructor() {
    // @ts-expect-error breaks: Type arguments after `Pipeline`
    super(s.json<Order>(), s.map((order) => order.qty));
  }
}

// @ts-expect-error breaks: Type arguments after `Pipeline`
export class Typed extends Pipeline<unknown, MutableMsg<Order>> {
  constructor() {
    super(s.json<Order>());
  }
}

export class OrderMsg extends MutableMsg<Order> {
  get qty(): number {
    return this.value.qty;
  }

  override get context(): Record<string, unknown> {
    return super.context;
  }
}
new Pipeline((msg) => new OrderMsg(msg), (msg) => (msg.qty.toFixed(), msg));
new Pipeline((msg) => new OrderMsg(msg), s.maxBytes(1), (msg) => (msg.qty.toFixed(), msg));

// @ts-expect-error breaks: overrides `fromMsg`
export class Traced<T> extends MutableMsg<T> {
  traceId = "";

  static override fromMsg<T>(source: Incoming | MutableMsg<T>): Traced<T> {
    return new Traced(source);
  }
}

export class NotFound extends Rejected {
  override name = "NotFound";

  constructor(readonly id: string) {
    super(404, `no ${id}`, { cause: id });
  }
}

export class Invalid extends Rejected {
  constructor(readonly details: string[], options?: ErrorOptions) {
    super(422, "invalid", options);
  }
}

export class Duplicate extends Dropped {}
export class BadFile extends ConfigError {}

export class Adapter implements Pipelines {
  transform(msg: Msg): Msg {
    return msg;
  }
}

export class SyncAdapter implements SyncPipelines {
  transform(msg: Msg): Result<Msg> {
    return { isError: false, value: msg };
  }
}

export interface Titled<In, Out> extends Pipeline<In, Out> {
  title: string;
}
export const titled: Titled<unknown, Order> = Object.assign(new Pipeline(s.json<Order>()), {
  title: "orders",
});

export interface ServiceOptions extends ServeOptions {
  version: string;
}
export interface WorkerOptions extends ConsumeOptions {
  region: string;
}
export interface NamedStats extends RunnerStats {
  name: string;
}
export interface Row extends Item<Order> {
  file: string;
}
