// The steps that talk to NATS. Every run has a key of its own, unless the case says otherwise.

import assert from "node:assert/strict";
import { Kvm } from "@nats-io/kv";
import { Objm } from "@nats-io/obj";
import { type MutableMsg, Pipeline } from "@msgpipe/msgpipe";
import { aggregate, persist, schedule } from "@msgpipe/msgpipe/jetstream";
import * as s from "@msgpipe/msgpipe/steps";
import type { Streams } from "../jetstream/streams.ts";
import { message } from "../support/basics.ts";
import { soak } from "./soak.ts";
import { AT_ONCE, feeding, times } from "./work.ts";

const through = (step: (msg: MutableMsg) => unknown) => times((n) => step(message(`${n}`)));
const key = (_: unknown, msg: MutableMsg) => msg.string();
const bucket = (t: Streams) => new Kvm(t.nc).create("jobs");
const objects = (t: Streams) => new Objm(t.nc).create("files");
const pass = s.tap(() => {});

function echo(t: Streams): void {
  t.nc.subscribe("echo", { callback: (_, msg) => void msg.respond(msg.data) });
}

soak({
  publish: (t) => through(s.publish(t.nc, "nowhere")),
  request: (t) => (echo(t), through(s.request(t.nc, "echo", { timeoutMs: 60_000 }))),
  "request with no responder": (t) => {
    const step = s.request(t.nc, "nowhere");
    return through((msg) => assert.rejects(step(msg)));
  },
  persist: (t) => through(persist(t.nc, "out.a")),
  async "schedule, and its cancellation"(t) {
    await t.addStream("LATER", { allow_msg_schedules: true });
    const after = (delayMs: number | null) =>
      schedule(t.nc, "later.due", { waitOn: "later.wait", key, delayMs: () => delayMs });
    const pipeline = new Pipeline(after(3_600_000), after(null));
    return through((msg) => pipeline.transform(msg));
  },
  offload: async (t) => through(s.offload({ store: await objects(t), overBytes: 0 })),
  async "restore, of one object"(t) {
    const store = await objects(t);
    const { data } = await s.offload({ store, overBytes: 0 })(message("payload"));
    const step = s.restore({ store });
    return times(() => step(message(data)));
  },
  once: async (t) => through(s.once("call", () => 1, { store: await bucket(t), key })),
  dedupe: async (t) => through(s.dedupe(pass, { store: await bucket(t), name: "d", key })),
  // It keeps what it knows of each key for `perMs`.
  "rateLimit, with 100 keys": async (t) => {
    const key = (_: unknown, msg: MutableMsg) => msg.json<number>() % 100;
    return through(
      s.rateLimit({ limit: 1000, perMs: 1000, store: await bucket(t), name: "r", key }),
    );
  },
  async "aggregate, with 100 keys"(t, running) {
    const store = await bucket(t);
    const step = aggregate((sum) => sum + 1, 0, { store, name: "a", key: (_, msg) => msg.subject });
    const options = {
      ordered: { store },
      key: (msg: { subject: string }) => msg.subject,
      concurrency: AT_ONCE,
    };
    return feeding(t, running.use(await t.start(step, options)));
  },
});
