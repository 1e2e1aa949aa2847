// Each script runs on the model and on a real server, and what the two say must be the same.

import assert from "node:assert/strict";
import {
  type ConsumerConfig,
  jetstream,
  jetstreamManager,
  type StreamConfig,
} from "@nats-io/jetstream";
import { Kvm } from "@nats-io/kv";
import { createInbox, type Msg, type NatsConnection, wsconnect } from "@nats-io/nats-core";
import { startServer } from "../../scripts/nats_server.ts";
import { headersOf, until } from "../support/basics.ts";
import { testSince } from "../support/nats.ts";
import { Clock } from "./clock.ts";
import { Link } from "./model/link.ts";
import { Server } from "./model/server.ts";

/** The calls that scripts are made of. Each notes what the server said in `heard`. */
async function sessionOn(nc: NatsConnection, restartServer: () => Promise<void>) {
  const heard: unknown[] = [];
  const jsm = await jetstreamManager(nc);
  /** A consumer counts a new message a moment after the stream has acked it. */
  let isCounted = false;
  const info = () => jsm.consumers.info("S", "c");

  /** Notes a result, or the error in its place. */
  async function note(result: unknown) {
    const describe = (error: Error & { code?: unknown }) => `${error.name} ${error.code}`;
    heard.push(await Promise.resolve(result).catch(describe));
  }

  function describe({ subject, reply, headers, data }: Msg) {
    if (!reply) {
      const left = headers?.get("Nats-Pending-Messages");
      return `${headers?.code} ${headers?.description} ${left}`;
    }
    const [deliveries, seq, consumerSeq, , pending] = reply.split(".").slice(-5);
    return {
      subject,
      bytes: data.length,
      deliveries,
      seq,
      consumerSeq,
      pending: isCounted && pending,
    };
  }

  /** Sends a pull request. `take` waits for so many messages or statuses. */
  function request(body: object) {
    const inbox = nc.subscribe(createInbox());
    const messages = inbox[Symbol.asyncIterator]();
    const text = JSON.stringify({ expires: 20e9, ...body });
    nc.publish("$JS.API.CONSUMER.MSG.NEXT.S.c", text, { reply: inbox.getSubject() });
    async function take(count: number) {
      const taken: Msg[] = [];
      while (taken.length < count) taken.push((await messages.next()).value);
      heard.push(...taken.map(describe));
      return taken;
    }
    return { take, inbox };
  }

  const session = {
    nc,
    jsm,
    heard,
    note,
    request,
    /** Pulls so many messages. */
    pull: (batch: number) => request({ batch }).take(batch),
    /** Pulls, and expects nothing but a status. */
    pullNothing: () => request({ batch: 1, expires: 100e6 }).take(1),
    /** Sends an ack, a nak or a term, and waits for the reply. */
    acknowledge: (msg: Msg, text: string) =>
      note(nc.request(msg.reply!, text, { timeout: 10_000 }).then(({ data }) => data.length)),
    publish(subject: string, data = "", headers: Record<string, string> = {}) {
      isCounted = false;
      const sent = jetstream(nc).publish(subject, data, { headers: headersOf(headers) });
      return note(sent.then(({ stream, seq, duplicate }) => ({ stream, seq, duplicate })));
    },
    /** Makes stream S with a message on each subject, and its consumer c. */
    async setUp(subjects: string[], stream = {}, consumer: Partial<ConsumerConfig> = {}) {
      await jsm.streams.add({ name: "S", subjects: ["s.>"], ...stream as Partial<StreamConfig> });
      for (const subject of subjects) await session.publish(subject, "x".repeat(1000));
      await jsm.consumers.add("S", { durable_name: "c", ack_policy: "explicit", ...consumer });
      isCounted = true;
    },
    /** Notes the consumer's counts, once so many messages are unacked. */
    async consumerWith(unacked: number) {
      await until(async () => (await info()).num_ack_pending === unacked);
      const { delivered, num_pending, config: { ack_wait, max_ack_pending } } = await info();
      heard.push([delivered.consumer_seq, num_pending, ack_wait, max_ack_pending]);
    },
    async streamWith(messages: number) {
      await until(async () => (await jsm.streams.info("S")).state.messages === messages);
      const { state, config } = await jsm.streams.info("S", { subjects_filter: ">" });
      heard.push([state.first_seq, state.last_seq, config.duplicate_window]);
      heard.push([state.num_deleted, state.num_subjects, { ...state.subjects }]);
    },
    async recreateConsumer() {
      await jsm.consumers.delete("S", "c");
      await jsm.consumers.add("S", { durable_name: "c", ack_policy: "explicit" });
    },
    untilWaiting: (requests: number) => until(async () => (await info()).num_waiting === requests),
    async restart() {
      const statuses = nc.status();
      await restartServer();
      for await (const { type } of statuses) if (type === "reconnect") break;
    },
  };
  return session;
}

type Script = (session: Awaited<ReturnType<typeof sessionOn>>) => Promise<void>;

const SCRIPTS: Record<string, Script> = {
  async "wildcards, headers and no responders"({ nc, note }) {
    const seen: string[] = [];
    for (const pattern of ["a.*", "a.>", "a.b", "*.b.c"]) {
      nc.subscribe(pattern, {
        max: 2,
        callback: (_, msg) => void seen.push(`${pattern} ${msg.subject} ${msg.headers?.get("H")}`),
      });
    }
    for (const subject of ["a", "a.b", "a.b.c", "a.c"]) {
      nc.publish(subject, "data", { headers: headersOf({ H: subject }) });
    }
    await note(nc.request("nobody", "").catch((error) => error.isNoResponders()));
    await note(seen.sort());
  },

  async "a stream drops a duplicate until its window has passed"(s) {
    await s.setUp([]);
    for (const id of ["a", "b", "a"]) await s.publish("s.a", "", { "Nats-Msg-Id": id });
    await s.jsm.streams.purge("S");
    await s.publish("s.a", "", { "Nats-Msg-Id": "b" });
    await s.publish("nowhere");
    await s.jsm.streams.add({ name: "T", subjects: ["t"], duplicate_window: 100e6 });
    await until(async () => (await jetstream(s.nc).publish("t", "", { msgID: "a" })).seq === 2);
  },

  async "limits on a subject and on the stream remove the oldest"(s) {
    const limits = { max_msgs: 3, max_msgs_per_subject: 2 };
    await s.setUp(["s.a", "s.b", "s.b", "s.b", "s.c"], limits);
    await s.streamWith(3);
    await s.jsm.streams.deleteMessage("S", 4, false);
    await s.streamWith(2);
    await s.pull(2);
  },

  async "a full stream that discards new messages refuses them"(s) {
    await s.setUp(["s.a", "s.a", "s.a"], { max_msgs: 2, discard: "new" });
    await s.streamWith(2);
  },

  async "a purge of one subject stops below a sequence"(s) {
    await s.setUp(["s.a", "s.b", "s.a", "s.a"]);
    await s.note((await s.jsm.streams.purge("S", { filter: "s.a", seq: 4 })).purged);
    await s.streamWith(2);
  },

  async "max_age removes messages"(s) {
    await s.setUp(["s.a", "s.a"], { max_age: 200e6 });
    await s.streamWith(0);
    await s.pullNothing();
  },

  async "a work queue removes what is acked or terminated"(s) {
    await s.setUp(["s.a", "s.a", "s.a"], { retention: "workqueue" });
    const [first, second] = await s.pull(3);
    await s.acknowledge(first, "+ACK");
    await s.acknowledge(second, "+TERM");
    await s.streamWith(1);
  },

  async "what is missing has its error code"(s) {
    await s.note(s.jsm.streams.info("S"));
    await s.note(s.jsm.consumers.info("S", "c"));
    await s.setUp(["s.a"]);
    await s.note(s.jsm.consumers.info("S", "other"));
    await s.note(s.jsm.streams.getMessage("S", { seq: 9 }));
    await s.note(s.jsm.streams.getMessage("S", { last_by_subj: "s.>" }).then((one) => one?.seq));
    await s.note(s.jsm.streams.names("s.a").next());
    await s.note(s.jsm.streams.names("t.a").next());
    await s.note(s.jsm.streams.list("s.a").next().then(([one]) => one.config.name));
  },

  async "a pull gets what its filter matches, now or later, and then times out"(s) {
    await s.setUp(["s.a", "s.b", "s.a"], {}, { filter_subject: "s.a" });
    const { take } = s.request({ batch: 3 });
    await take(2);
    await s.publish("s.a");
    await take(1);
    await s.request({ batch: 5, expires: 100e6 }).take(1);
    await s.consumerWith(3);
  },

  async "max_bytes ends a pull, and so does its batch"(s) {
    await s.setUp(["s.a", "s.a", "s.a", "s.a"]);
    await s.request({ batch: 9, max_bytes: 2500 }).take(3);
    await s.request({ batch: 1, max_bytes: 500 }).take(1);
    await s.request({ batch: 1, max_bytes: 5000 }).take(2);
    await s.consumerWith(3);
  },

  async "max_batch refuses a larger pull"(s) {
    await s.setUp(["s.a"], {}, { max_batch: 2 });
    await s.request({ batch: 3 }).take(1);
  },

  async "two pulls are served in turn, and one whose inbox is gone is not"(s) {
    await s.setUp([]);
    const requests = [];
    for (const count of [1, 2, 3]) {
      requests.push(s.request({ batch: 2 }));
      await s.untilWaiting(count);
    }
    requests[0].inbox.unsubscribe();
    for (let n = 0; n < 4; n++) await s.publish("s.a");
    await requests[1].take(2);
    await requests[2].take(2);
  },

  async "naks come again in their order, before new messages"(s) {
    await s.setUp(["s.a", "s.a", "s.a", "s.a", "s.a"]);
    const [first, second, third] = await s.pull(3);
    await s.acknowledge(third, "-NAK");
    await s.acknowledge(second, `-NAK {"delay":60000000000}`);
    await s.acknowledge(first, "-NAK");
    await s.pull(3);
    await s.consumerWith(4);
  },

  async "a nak's delay, and ack_wait, bring a message again"(s) {
    await s.setUp(["s.a"]);
    const [first] = await s.pull(1);
    await s.acknowledge(first, `-NAK {"delay":50000000}`);
    await s.pull(1);
    await s.jsm.consumers.update("S", "c", { ack_wait: 100e6 });
    await s.acknowledge(first, "+WPI");
    await s.pull(1);
  },

  async "an in-progress ack takes the place of a nak's delay, but not of a nak"(s) {
    await s.setUp(["s.a", "s.a"]);
    const [first, second] = await s.pull(2);
    await s.acknowledge(second, "-NAK");
    await s.acknowledge(second, "+WPI");
    s.nc.publish(first.reply!, `-NAK {"delay":1000000000}`);
    await s.acknowledge(first, "+WPI");
    await s.request({ batch: 2, expires: 1500e6 }).take(2);
  },

  async "the ack of an earlier delivery counts, and a nak after it does not"(s) {
    await s.setUp(["s.a"]);
    const [first] = await s.pull(1);
    await s.acknowledge(first, "-NAK");
    const [again] = await s.pull(1);
    await s.acknowledge(first, "+ACK");
    await s.acknowledge(again, "-NAK");
    await s.pullNothing();
    await s.consumerWith(0);
  },

  async "a nak with a delay takes the place of one without"(s) {
    await s.setUp(["s.a"]);
    const [first] = await s.pull(1);
    await s.acknowledge(first, "-NAK");
    await s.acknowledge(first, `-NAK {"delay":60000000000}`);
    await s.pullNothing();
  },

  async "a nak is ignored if its delivery sequence is past the consumer's"(s) {
    await s.setUp(["s.a"]);
    let [old] = await s.pull(1);
    for (let naks = 0; naks < 2; naks++) {
      await s.acknowledge(old, "-NAK");
      [old] = await s.pull(1);
    }
    await s.recreateConsumer();
    await s.pull(1);
    await s.acknowledge(old, "-NAK");
    await s.pullNothing();
  },

  async "a nak is ignored if its delivery sequence is below the ack floor"(s) {
    await s.setUp(["s.a", "s.b"], {}, { filter_subject: "s.b" });
    const [old] = await s.pull(1);
    await s.recreateConsumer();
    const [first] = await s.pull(2);
    await s.acknowledge(first, "+ACK");
    await s.acknowledge(old, "-NAK");
    await s.pullNothing();
  },

  async "an ack of what the consumer has yet to deliver gets no reply, and a second ack does"(s) {
    await s.setUp(["s.a", "s.a"]);
    const [first, second] = await s.pull(2);
    await s.recreateConsumer();
    await s.pull(1);
    const replies = s.nc.subscribe(createInbox() + ".*", { max: 3 });
    const sends = [[second, "+ACK"], [second, "+TERM"], [first, "+ACK"], [first, "+ACK"]] as const;
    for (const [at, [msg, text]] of [...sends, [second, "+WPI"] as const].entries()) {
      s.nc.publish(msg.reply!, text, { reply: replies.getSubject().replace("*", `${at}`) });
    }
    await s.note((await Array.fromAsync(replies, ({ subject }) => subject.at(-1))).sort());
  },

  async "a message that has used up max_deliver is unacked no more, and stays in its stream"(s) {
    await s.setUp(["s.a"], {}, { max_deliver: 2 });
    for (let naks = 0; naks < 2; naks++) await s.acknowledge((await s.pull(1))[0], "-NAK");
    await s.pullNothing();
    await s.consumerWith(0);
    await s.streamWith(1);
  },

  async "a stream checks the expected last sequence, and finds the next message on a subject"(s) {
    await s.setUp(["s.a", "s.b"]);
    for (const last of "12") await s.publish("s.a", "", { "Nats-Expected-Last-Sequence": last });
    for (const next_by_subj of ["s.a", "s.*", "s.c"]) {
      const query = { seq: 2, next_by_subj };
      await s.note(s.jsm.streams.getMessage("S", query).then((one) => one?.seq));
    }
    await s.note((await s.jsm.consumers.list("S").next()).map(({ name }) => name));
  },

  async "max_ack_pending holds back new messages, and not redeliveries"(s) {
    await s.setUp(["s.a", "s.a", "s.a"], {}, { max_ack_pending: 2 });
    const [first, second] = await s.pull(2);
    await s.pullNothing();
    await s.acknowledge(second, "-NAK");
    await s.pull(1);
    await s.acknowledge(first, "+TERM");
    await s.pull(1);
  },

  async "a message that is deleted, pushed out or purged is unacked no more"(s) {
    await s.setUp(["s.a", "s.b", "s.c", "s.d"], { max_msgs_per_subject: 1 });
    const [first] = await s.pull(4);
    await s.jsm.streams.deleteMessage("S", 1, false);
    await s.consumerWith(3);
    await s.publish("s.b");
    await s.consumerWith(2);
    await s.acknowledge(first, "+ACK");
    await s.jsm.streams.purge("S");
    await s.consumerWith(0);
  },

  async "a deleted consumer ends its pulls, and answers no more"(s) {
    await s.setUp(["s.a"]);
    const { take } = s.request({ batch: 2 });
    const [first] = await take(1);
    await s.jsm.consumers.delete("S", "c");
    await take(1);
    await s.acknowledge(first, "+ACK");
    await s.pullNothing();
  },

  async "an old ack settles the message of that sequence in a recreated stream"(s) {
    await s.setUp(["s.old"], { storage: "memory" });
    const [old] = await s.pull(1);
    await s.jsm.streams.delete("S");
    await s.setUp(["s.new"], { storage: "memory" });
    await s.pull(1);
    await s.acknowledge(old, "+ACK");
    await s.consumerWith(0);
  },

  async "a restart keeps what is unacked and the ids, and forgets the pulls"(s) {
    await s.setUp(["s.a"]);
    await s.publish("s.a", "", { "Nats-Msg-Id": "a" });
    const [first] = await s.request({ batch: 3 }).take(2);
    await s.acknowledge(first, "+ACK");
    await s.restart();
    await s.untilWaiting(0);
    await s.consumerWith(1);
    await s.publish("s.a", "", { "Nats-Msg-Id": "a" });
    await s.pullNothing();
  },

  async "a consumer without acks starts at a sequence, sends heartbeats, and goes when idle"(s) {
    const start = { deliver_policy: "by_start_sequence", opt_start_seq: 2 } as const;
    await s.setUp(["s.a", "s.a", "s.a"], {}, { ack_policy: "none", ...start });
    await s.request({ batch: 3, idle_heartbeat: 300e6, expires: 2e9 }).take(3);
    await s.jsm.consumers.add("S", { name: "d", ack_policy: "none", inactive_threshold: 100e6 });
    await until(() => s.jsm.consumers.info("S", "d").then(() => false, () => true));
  },

  "a bucket compares and sets": bucketScript(false),
  "a bucket is read by direct gets": bucketScript(true),
};

function bucketScript(allow_direct: boolean): Script {
  return async ({ nc, note }) => {
    const bucket = await new Kvm(nc).create("b", { allow_direct });
    const read = () =>
      bucket.get("k").then((one) => [one?.revision, one?.operation, one?.string()]);
    await note(read());
    await note(bucket.create("k", "1"));
    await note(bucket.create("k", "2").catch((error) => error.message));
    await note(bucket.update("k", "3", 1));
    await note(bucket.update("k", "4", 1));
    await note(read());
    await bucket.delete("k");
    await note(read());
    await note(bucket.create("k", "5"));
  };
}

async function onRealServer(script: Script): Promise<unknown[]> {
  await using server = await startServer();
  const options = { servers: server.wsUrl, reconnectTimeWait: 20, maxReconnectAttempts: -1 };
  const nc = await wsconnect(options);
  try {
    const session = await sessionOn(nc, () => server.halt().then(server.start));
    await script(session);
    return session.heard;
  } finally {
    await nc.close();
  }
}

async function onModel(script: Script): Promise<unknown[]> {
  using clock = new Clock(1);
  const server = new Server(clock);
  let isOver = false;
  const heard = (async () => {
    const session = await sessionOn(
      await new Link(clock, server).connect(clock.environment),
      () => {
        server.halt();
        clock.after(2000, () => server.isUp = true);
        return Promise.resolve();
      },
    );
    await script(session);
    return session.heard;
  })();
  heard.catch(() => {}).finally(() => isOver = true);
  await clock.runUntil(() => isOver || clock.now > 60_000);
  assert.deepEqual(clock.uncaught, []);
  assert.ok(isOver, "the script did not end on the model");
  return await heard;
}

for (const [name, script] of Object.entries(SCRIPTS)) {
  testSince("2.10.27", `the model and the server agree: ${name}`, async () => {
    assert.deepEqual(await onModel(script), await onRealServer(script));
  });
}
