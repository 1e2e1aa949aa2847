// A fault at each call of parking and draining. The cases run side by side, each on its own
// consumer.

import assert from "node:assert/strict";
import type { NatsConnection } from "@nats-io/nats-core";
import { Pipeline } from "@msgpipe/msgpipe";
import type { Runner } from "@msgpipe/msgpipe/jetstream";
import { tap } from "@msgpipe/msgpipe/steps";
import { updateEntry } from "../../../src/jetstream/bucket_entry.ts";
import { expireMember, type Membership } from "../../../src/jetstream/ordered/membership.ts";
import { until } from "../../support/basics.ts";
import { testSince } from "../../support/nats.ts";
import {
  assertInOrder,
  endpoints,
  ofKey,
  series,
  type WithParking,
  withParking,
} from "./support.ts";

const COUNT = 16;

interface Point {
  name: string;
  /** Whether the key's endpoint is back by then, so that a crash can repeat a success. */
  isDraining?: true;
  subject: RegExp;
  payload?: RegExp;
  /** Which of the calls that match. */
  nth?: number;
}

/** Key `a` is sent first and `b` after it, so the first acks are those of parked messages. */
const POINTS: Point[] = [
  { name: "the record of the place", subject: /^\$KV\..*\.parking$/ },
  { name: "the first copy", subject: /^parked\./ },
  { name: "the first message's history", subject: /^\$KV\..*\.history\.\d+$/ },
  { name: "the first ack", subject: /^\$JS\.ACK\./, payload: /^\+ACK/ },
  { name: "a later copy", subject: /^parked\./, nth: 4 },
  { name: "a later ack", subject: /^\$JS\.ACK\./, payload: /^\+ACK/, nth: 4 },
  { name: "the last copy", subject: /^parked\./, nth: COUNT },
  { name: "the first read", isDraining: true, subject: /MSG\.GET\.PARKED$/ },
  { name: "a later read", isDraining: true, subject: /MSG\.GET\.PARKED$/, nth: 6 },
  { name: "an output", isDraining: true, subject: /^out\./, nth: 6 },
  { name: "the removal", isDraining: true, subject: /PURGE\.PARKED$/ },
  { name: "the last look", isDraining: true, subject: /MSG\.GET\.PARKED$/, payload: /last_by/ },
];

type Publish = NatsConnection["publish"];

/** The owner that meets the fault. */
interface Victim {
  /** Its consumer's. */
  name: string;
  nc: NatsConnection;
  runner: Runner;
  /** Sends the call, by default so that its reply arrives. */
  send(options?: { reply: string }): void;
  /** Nothing more leaves its connection. */
  silence(): void;
  startSuccessor(): Promise<unknown>;
}

interface Fault {
  happen(victim: Victim, t: WithParking): unknown;
  /** Whether the promise of order lets a success run again. */
  mayRepeat?: true;
}

async function crash(
  { name, nc, silence, startSuccessor }: Omit<Victim, "runner" | "send">,
  t: WithParking,
): Promise<void> {
  silence();
  await nc.flush();
  await nc.close();
  // What the others would do once its lease had run out.
  await updateEntry<Membership>(t.store, `mp1-order.IN.${name}`, (membership) => {
    expireMember(membership!, membership!.members[0]);
    return membership;
  });
  await startSuccessor();
}

async function runCase(t: WithParking, name: string, point: Point, fault: Fault): Promise<void> {
  await using running = new AsyncDisposableStack();
  const { down, delivered, storing } = endpoints("a");
  const runners: Runner[] = [];
  async function start(nc: NatsConnection): Promise<Runner> {
    const options = { name, nc, ackWaitMs: 2000, jetstream: { timeout: 2000 }, onError() {} };
    runners.push(running.use(await t.start(storing(nc, `out.${name}`), options)));
    return runners.at(-1)!;
  }

  const nc = await t.open();
  const runner = await start(nc);
  const publish: Publish = nc.publish.bind(nc);
  let [matches, isSilent] = [0, false];
  let happened: Promise<unknown> | undefined;
  nc.publish = (subject, payload = "", options) => {
    if (isSilent) return;
    const text = typeof payload === "string" ? payload : new TextDecoder().decode(payload);
    const isMatch = (!point.isDraining || down.size === 0) && point.subject.test(subject) &&
      (point.payload?.test(text) ?? true);
    if (!isMatch || ++matches !== (point.nth ?? 1)) return publish(subject, payload, options);
    happened = Promise.resolve(fault.happen({
      name,
      nc,
      runner,
      send: (changes) => publish(subject, payload, { ...options, ...changes }),
      silence: () => isSilent = true,
      startSuccessor: async () => start(await t.open()),
    }, t));
  };

  await t.send([...series("a", COUNT), ...series("b", COUNT)], name);
  await until(() => delivered.includes(`b${COUNT - 1}`));
  await t.settled(name);
  assert.equal(await t.parkedCount(name), COUNT);
  down.clear();
  await until(() => !!happened);
  await happened;
  // These arrive while the key drains, or just after.
  await t.send(series("a", 4, COUNT), name);
  await until(() => delivered.includes(`a${COUNT + 3}`));
  await t.drained(name);
  await until(() => runners.at(-1)!.stats.parkedKeys === 0);

  const all = series("a", COUNT + 4);
  assertInOrder(ofKey("a", delivered), all.length);
  // A step that has lost its output's ack fails, and runs again.
  const mayRepeat = point.isDraining && (fault.mayRepeat || point.name === "an output");
  if (!mayRepeat) assert.deepEqual(ofKey("a", delivered), all);
  const outputs = (await t.stored("OUT")).filter(({ subject }) => subject === `out.${name}`);
  assert.deepEqual(ofKey("a", outputs.map((one) => one.string())), all);
  assert.equal(runners.at(-1)!.stats.parkedMessages, 0);
}

async function atEachPoint(t: WithParking, fault: Fault, points = POINTS): Promise<void> {
  const results = await Promise.allSettled(
    points.map((point, at) => runCase(t, `c${at}`, point, fault)),
  );
  const failures = results.flatMap((result, at) =>
    result.status === "rejected" ? `${points[at].name}: ${result.reason.message}` : []
  );
  assert.deepEqual(failures, []);
}

const FAULTS: Record<string, Fault> = {
  "a crash just before each call": { happen: crash, mayRepeat: true },
  "a crash just after each call": {
    happen: (victim, t) => (victim.send(), crash(victim, t)),
    mayRepeat: true,
  },
  "a clean stop at each call": {
    async happen({ send, runner, startSuccessor }) {
      send();
      await runner.stop();
      await startSuccessor();
    },
  },
  "the loss of each call": { happen() {} },
  "the loss of each reply": { happen: ({ send }) => send({ reply: "nobody.listens" }) },
  "a reconnect at each call": {
    happen: ({ send, nc }) => (send(), nc.reconnect()),
    mayRepeat: true,
  },
};

// On nats-server 2.9, the takeover of a full consumer can stall; see the page on order.
for (const [name, fault] of Object.entries(FAULTS)) {
  testSince("2.10.27", `a parked key stays whole and in order through ${name}`, async () => {
    await using t = await withParking();
    await atEachPoint(t, fault);
  });
}

testSince(
  "2.11.0",
  "a parked key stays whole and in order when leaders change at each call",
  async () => {
    await using t = await withParking({}, { production: true });
    await atEachPoint(t, {
      happen({ send }, { nc }) {
        nc.publish("$JS.API.STREAM.LEADER.STEPDOWN.PARKED", "", { reply: "nobody.listens" });
        send();
      },
    });
  },
);

testSince("2.10.27", "a former owner's late removal leaves no gap in what runs again", async () => {
  await using t = await withParking();
  await using running = new AsyncDisposableStack();
  const { down, delivered, deliver } = endpoints("a");
  const options = { ackWaitMs: 2000, onError() {} };

  // The owner's link stalls at its first removal.
  const nc = await t.open();
  running.use(await t.start(deliver, { ...options, nc }));
  const publish: Publish = nc.publish.bind(nc);
  let stalled: Parameters<Publish> | undefined;
  nc.publish = (...call) => {
    if (/STREAM\.(PURGE|MSG\.DELETE)\.PARKED$/.test(call[0])) stalled ??= call;
    if (!stalled) publish(...call);
  };
  await t.send([...series("a", COUNT), ...series("b", COUNT)]);
  await until(() => delivered.includes(`b${COUNT - 1}`));
  await t.settled();
  down.clear();
  await until(() => !!stalled);

  // That call arrives while the next owner runs the key's first message again.
  let arrived: Promise<unknown> | undefined;
  const arrive = tap(() => arrived ??= t.nc.request(stalled![0], stalled![1], { timeout: 30_000 }));
  const startSuccessor = async () =>
    running.use(await t.start(new Pipeline(deliver, arrive), { ...options, nc: await t.open() }));
  await crash({ name: "c", nc, silence() {}, startSuccessor }, t);
  await t.drained();

  assert.ok(arrived);
  assertInOrder(ofKey("a", delivered), COUNT);
});
