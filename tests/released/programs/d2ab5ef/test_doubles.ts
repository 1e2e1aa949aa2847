import type { NatsConnection } from "@nats-io/nats-core";
import { type Incoming, MutableMsg, type Pipeline } from "@msgpipe/msgpipe";
import { type consume, type DeadLetter, persist, type redrive } from "@msgpipe/msgpipe/jetstream";
import {
  type EndEvent,
  type Metrics,
  metrics,
  type observe,
  type Observer,
  type StepMetrics,
} from "@msgpipe/msgpipe/observe";
import { type Endpoint, type Runner, type RunnerStats, serve } from "@msgpipe/msgpipe/run";
import * as s from "@msgpipe/msgpipe/steps";
import { testMsg, testStoredMsg } from "@msgpipe/msgpipe/testing";

const done = () => Promise.resolve();

export class Stats implements RunnerStats {
  state = "running" as const;
  received = 0;
  ok = 0;
  dropped = 0;
  failed = 0;
  retried = 0;
  dead = 0;
  shed = 0;
  inFlight = 0;
  pending = 0;
}

export class FakeRunner implements Runner {
  done = done();
  stats: RunnerStats = new Stats();
  pause() {}
  resume() {}
  stop = done;
  [Symbol.asyncDispose] = done;
}

export const runner: Runner = { ...new FakeRunner(), stats: new Stats(), pause() {}, resume() {} };
export const endpoint: Endpoint = { ...runner, handler() {} };
metrics().track({ stats: new Stats() });

export const fakeServe: typeof serve = () => runner;
export const fakeConsume: typeof consume = () => Promise.resolve(runner);
export const fakeRedrive: typeof redrive = () =>
  Promise.resolve({ sent: 0, skipped: 0, failed: 0 });
export const fakeObserve: typeof observe = <P>(pipeline: P) => pipeline;
// @ts-expect-error breaks: derived from one of our signatures
export const fakeRateLimit: typeof s.rateLimit = () => (msg) => Promise.resolve(msg);
export const fakeRequest: typeof s.request = () => () => Promise.resolve(new MutableMsg());
export const fakeBatch: typeof s.batch = () => (msg) => Promise.resolve(msg);

export const pipeline: Pick<Pipeline<unknown, number>, "transform"> = {
  transform: (msg) => Promise.resolve(new MutableMsg<number>(msg)),
};

export const connection: Parameters<typeof serve>[0] = {
  publish() {},
  request: done,
  subscribe: () => ({ drain: done, unsubscribe() {} }),
  flush: done,
  async *status() {},
  closed: done,
  isClosed: () => false,
  isDraining: () => false,
};
serve(connection, s.json(), { subject: "a" });
persist({} as NatsConnection, "a");
s.publish({ publish() {} }, "a");
s.request({ request: (subject, data) => Promise.resolve({ subject, data }) }, "a");

export const store: s.DedupeOptions["store"] = {
  get: () => Promise.resolve({ value: new Uint8Array(), revision: 1 }),
  create: () => Promise.resolve(1),
  update: () => Promise.resolve(1),
  put: () => Promise.resolve(1),
};

export const message: Incoming = { subject: "a", data: new Uint8Array() };
export const messages = [testMsg(), testStoredMsg(), message].map((msg) => MutableMsg.fromMsg(msg));
export const policy: s.Policy = { execute: (fn) => fn() };
export const splitter: s.Splitter<string, string> = { split: (value) => [{ value }] };

export const deadLetter: DeadLetter = {
  subject: "a",
  stream: "A",
  consumer: "c",
  sequence: 1,
  deliveries: 1,
  step: "json",
  error: "400",
  data: new Uint8Array(),
  headers: testMsg().headers!,
};

export const event: EndEvent = {
  name: "json",
  path: "1",
  parent: undefined,
  msg: new MutableMsg(),
  outcome: "ok",
  durationMs: 1,
  error: undefined,
};

export class Recorder implements Observer {
  events: EndEvent[] = [];
  end(event: EndEvent) {
    this.events.push(event);
  }
}

const step: StepMetrics = {
  pipeline: "",
  name: "json",
  path: "1",
  counts: { ok: 1, dropped: 0, rejected: 0, failed: 0 },
  inFlight: 0,
  latency: { count: 1, sumMs: 1, buckets: [] },
};

export const fakeMetrics: Metrics = {
  labelled: () => new Recorder(),
  track() {},
  snapshot: () => ({ messages: [], steps: [step], runners: [{ ...new Stats(), name: "a" }] }),
  prometheus: () => "",
};
