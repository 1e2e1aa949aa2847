// Runners and their options in constants, subclasses and test doubles.

import type { NatsConnection } from "@nats-io/nats-core";
import { Pipeline, Postponed } from "@msgpipe/msgpipe";
import {
  consume,
  type ConsumeOptions,
  type deadLetters,
  follow,
  type Follower,
  type FollowOptions,
  type OrderedOptions,
  type OutageOptions,
  type StoredLetter,
} from "@msgpipe/msgpipe/jetstream";
import {
  type Health,
  type Item,
  type run,
  type Runner,
  type RunnerStats,
  supervise,
  type Supervisor,
} from "@msgpipe/msgpipe/run";
import { type TestConnection, testConnection } from "@msgpipe/msgpipe/testing";

declare const nc: NatsConnection;
declare const runner: Runner;
declare const stats: RunnerStats;
declare const ordered: OrderedOptions;
declare const stored: StoredLetter;
const done = () => Promise.resolve();

export const outage: OutageOptions = { after: 3, backoff: [100] };
// @ts-expect-error breaks: names every option or every field
export const allOfOutage: Required<OutageOptions> = { after: 3, backoff: 100 };
export const options: ConsumeOptions = {
  stream: "A",
  consumer: "c",
  deadLetter: false,
  outage,
  ordered,
};
export const from: FollowOptions = { stream: "A", from: "last" };
export const runners = [await consume(nc, new Pipeline(), options)];
runners.push(await follow(nc, new Pipeline(), from), runner);

export const follower: Follower = { ...runner, stats, caughtUp: done() };
export const health: Health = { live: true, ready: true, runners: [stats, runner.stats] };

export let supervisor = supervise([runner, follower], { nc });
supervisor = {
  done: done(),
  stop: done,
  health: () => health,
  fetch: () => new Response(),
  [Symbol.asyncDispose]: done,
} satisfies Supervisor;

export const fakeDeadLetters: typeof deadLetters = async function* () {
  yield { ...stored, redrive: () => Promise.resolve(true) };
};

export const connection: TestConnection = { ...testConnection(), publish() {} };

export class RateLimited extends Postponed {
  constructor(seconds: number) {
    super(seconds * 1000);
  }
}

export function read<Name extends keyof RunnerStats>(name: Name): RunnerStats[Name] {
  return runner.stats[name];
}
export const copy: Required<Pick<Runner["stats"], "ok" | "outage">> = { ok: 1, outage: false };
export const keys = Object.keys(runner.stats) as (keyof typeof runner.stats)[];
// @ts-expect-error breaks: `keyof Runner["stats"]`
export const values = keys.map((key) => stats[key]);

export function forwarded(source: Parameters<typeof run>[0]): Item[] {
  // @ts-expect-error breaks: derived from one of our signatures
  return Symbol.iterator in source ? [...source] : [];
}
