/** What each kind of fault does. */

import type { Disruption } from "./disruptions.ts";
import type { Stream } from "./model/stream.ts";
import type { Operator } from "./operator.ts";
import type { Process } from "./process.ts";
import { type Fault, type FaultKind, tenantOf } from "./scenario.ts";
import type { Environment } from "./environment.ts";

const SLOW_LINK_MS = 300;
const FLAP_MS = 400;

interface Target {
  environment: Environment;
  operator: Operator;
  /** The one that it strikes, if it strikes only one. */
  process: Process;
}

/** Starts the fault, plans its end, and returns what it has struck, for the history. */
type Strike = (fault: Fault, target: Target) => string;

/** A fault of one process, or of its link. */
function ofProcess(
  kind: Disruption | undefined,
  strike: (process: Process, forMs: number, environment: Environment) => void,
): Strike {
  return ({ forMs }, { environment, process }) => {
    if (kind && environment.workers.includes(process)) environment.disruptions.note(kind, forMs);
    strike(process, forMs, environment);
    return `${process.name}, ${forMs} ms`;
  };
}

/** A fault of the whole environment that lasts for a time. `begin` may return what ends it. */
function lasting(
  kind: Disruption | undefined,
  begin: (environment: Environment, forMs: number) => (() => unknown) | void,
): Strike {
  return ({ forMs }, { environment }) => {
    if (kind) environment.disruptions.note(kind, forMs);
    const end = begin(environment, forMs);
    if (end) environment.clock.after(forMs, end);
    return `${forMs} ms`;
  };
}

function unreachable(reach: "absent" | "silent"): Strike {
  return lasting("contact", ({ server: { jetstream } }) => {
    jetstream.reach = reach;
    return () => jetstream.reach = "there";
  });
}

/** One is lost, while every connection stays up. */
function losesOne(what: "delivery" | "ack"): Strike {
  return (_, { environment }) => {
    environment.toLose[what]++;
    return "the next one";
  };
}

/** Makes the stream full, with another user's message in its last room. Returns what undoes that. */
function fill(stream: Stream, subject: string): (() => void) | undefined {
  if (stream.config.discard === "new") return;
  const { seq } = stream.store({ subject, data: "" });
  stream.configure({ ...stream.config, discard: "new", max_msgs: stream.messages.size });
  return () => {
    stream.remove(seq);
    stream.configure({ ...stream.config, discard: "old", max_msgs: -1 });
  };
}

/** Deletes the consumer of the fault's message, and returns its config. */
function deleteConsumer({ message }: Fault, environment: Environment) {
  const { consumers, server } = environment;
  const config = consumers[message.key.charCodeAt(0) % consumers.length]?.config;
  if (config) server.jetstream.deleteConsumer("IN", config.name!);
  environment.deletedAt = environment.clock.now;
  environment.disruptions.note("contact");
  return config;
}

export const STRIKES: Record<FaultKind, Strike> = {
  "kill": ofProcess(undefined, (process, forMs) => process.kill(forMs)),
  "freeze": ofProcess("contact", (process, forMs) => process.freeze(forMs)),
  "clean stop": ofProcess(undefined, (process, forMs) => process.stop(forMs)),
  "rolling deploy": ({ forMs }, { operator }) => {
    const gapMs = Math.ceil(forMs / 4);
    operator.deploy(gapMs);
    return `one worker every ${gapMs} ms`;
  },
  "pause": ofProcess("pause", (process, forMs) => process.pause(forMs)),
  "wall clock forward": ofProcess("wall clock", (process, byMs) => process.stepWallClock(byMs)),
  "wall clock back": ofProcess("wall clock", (process, byMs) => process.stepWallClock(-byMs)),

  "slow link": ofProcess("contact", ({ link }, forMs, { clock, setup }) => {
    link.delayMs = SLOW_LINK_MS;
    clock.after(forMs, () => link.delayMs = setup.latencyMs);
  }),
  "cut link": ofProcess("contact", ({ link }, forMs, { clock }) => {
    link.downUntil = clock.now + forMs;
    link.cut();
  }),
  "half-open link": ofProcess("contact", ({ link }, forMs, { clock }) => {
    link.silentUntil = clock.now + forMs;
  }),
  "half-open link, then cut": ofProcess("contact", ({ link }, forMs, { clock }) => {
    link.silentUntil = clock.now + forMs + 1;
    clock.after(forMs, () => link.cut());
  }),

  "server restart": lasting("contact", ({ server }) => {
    server.halt();
    return () => server.isUp = true;
  }),
  "lost leaf link": unreachable("absent"),
  "election": unreachable("silent"),
  "lost publish acks": lasting("contact", ({ server, clock }, forMs) => {
    server.jetstream.losesPublishAcksUntil = clock.now + forMs;
  }),
  "lost delivery": losesOne("delivery"),
  "lost ack": losesOne("ack"),
  "stale bucket replica": lasting(undefined, ({ server: { jetstream }, bucket }) => {
    jetstream.staleReplicas.set(bucket.config.name, [...bucket.messages.values()]);
    return () => jetstream.staleReplicas.clear();
  }),

  "dead letters refused": lasting(
    "dead letters",
    (environment) => fill(environment.deadLetters, "dead.other"),
  ),
  "parking refused": lasting("parking", (environment) => fill(environment.parking, "parked.other")),
  "redrive": (_, { operator }) => {
    operator.redrive();
    return "all dead letters";
  },

  "message deleted": ({ message }, { environment: { source } }) => {
    const found = source.messages.values().find(({ data }) => data.startsWith(`${message.id} `));
    if (found) source.remove(found.seq);
    return message.id;
  },
  "key purged": ({ message }, { environment }) => {
    environment.source.purge(environment.subjectOf(message.key));
    return message.key;
  },
  "consumer deleted": (fault, { environment }) =>
    deleteConsumer(fault, environment)?.name ?? "none is there",
  "consumer recreated": (fault, { environment }) => {
    const config = deleteConsumer(fault, environment);
    if (config) environment.server.jetstream.putConsumer("IN", config);
    return config?.name ?? "none is there";
  },
  "consumer changed": (_, { environment: { consumers, disruptions } }) => {
    for (const one of consumers) one.configure({ ...one.config, max_batch: 3, ack_wait: 4e9 });
    disruptions.note("contact");
    disruptions.allowForAckWait(4000);
    return "max_batch 3, ack_wait 4 s";
  },
  "stream recreated": (_, { environment }) => {
    const configs = environment.consumers.map(({ config }) => config);
    environment.server.jetstream.deleteStream("IN");
    environment.addSource();
    for (const config of configs) environment.server.jetstream.putConsumer("IN", config);
    environment.deletedAt = environment.clock.now;
    environment.disruptions.note("recreated stream");
    return "with its consumers";
  },
  "partition count changed": ({ forMs, atMs }, { operator }) =>
    operator.changePartitionCount(forMs, atMs % 2 === 1),

  "dependency down": lasting("outage", ({ dependency }, forMs) => dependency.takeDown(0, forMs)),
  "dependency flaps": lasting("outage", ({ dependency }, forMs) => {
    for (let at = 0; at < forMs; at += FLAP_MS) dependency.takeDown(at, FLAP_MS * 0.75);
  }),
  "dependency down for a tenant": ({ message, forMs }, { environment }) => {
    environment.disruptions.note("outage", forMs);
    environment.dependency.takeDown(0, forMs, tenantOf(message.key));
    return `that of key ${message.key}, ${forMs} ms`;
  },
};
