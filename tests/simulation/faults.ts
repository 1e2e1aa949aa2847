/** What each kind of fault does. */

import type { Disruption } from "./disruptions.ts";
import type { Stream } from "./model/stream.ts";
import type { Operator } from "./operator.ts";
import type { Process } from "./process.ts";
import { type Fault, type FaultKind, tenantOf } from "./scenario.ts";
import type { World } from "./world.ts";

const SLOW_LINK_MS = 300;
const FLAP_MS = 400;

interface Target {
  world: World;
  operator: Operator;
  /** The one that it strikes, if it strikes only one. */
  process: Process;
}

/** Starts the fault, plans its end, and returns what it has struck, for the history. */
type Strike = (fault: Fault, target: Target) => string;

/** A fault of one process, or of its link. */
function ofProcess(
  kind: Disruption | undefined,
  strike: (process: Process, forMs: number, world: World) => void,
): Strike {
  return ({ forMs }, { world, process }) => {
    if (kind && world.workers.includes(process)) world.disruptions.note(kind, forMs);
    strike(process, forMs, world);
    return `${process.name}, ${forMs} ms`;
  };
}

/** A fault of the whole world that lasts for a time. `begin` may return what ends it. */
function lasting(
  kind: Disruption | undefined,
  begin: (world: World, forMs: number) => (() => unknown) | void,
): Strike {
  return ({ forMs }, { world }) => {
    if (kind) world.disruptions.note(kind, forMs);
    const end = begin(world, forMs);
    if (end) world.clock.after(forMs, end);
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
  return (_, { world }) => {
    world.toLose[what]++;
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
function deleteConsumer({ message }: Fault, world: World) {
  const { consumers, server } = world;
  const config = consumers[message.key.charCodeAt(0) % consumers.length]?.config;
  if (config) server.jetstream.deleteConsumer("IN", config.name!);
  world.deletedAt = world.clock.now;
  world.disruptions.note("contact");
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

  "dead letters refused": lasting("dead letters", (world) => fill(world.deadLetters, "dead.other")),
  "parking refused": lasting("parking", (world) => fill(world.parking, "parked.other")),
  "redrive": (_, { operator }) => {
    operator.redrive();
    return "all dead letters";
  },

  "message deleted": ({ message }, { world: { source } }) => {
    const found = source.messages.values().find(({ data }) => data.startsWith(`${message.id} `));
    if (found) source.remove(found.seq);
    return message.id;
  },
  "key purged": ({ message }, { world }) => {
    world.source.purge(world.subjectOf(message.key));
    return message.key;
  },
  "consumer deleted": (fault, { world }) => deleteConsumer(fault, world)?.name ?? "none is there",
  "consumer recreated": (fault, { world }) => {
    const config = deleteConsumer(fault, world);
    if (config) world.server.jetstream.putConsumer("IN", config);
    return config?.name ?? "none is there";
  },
  "consumer changed": (_, { world: { consumers, disruptions } }) => {
    for (const one of consumers) one.configure({ ...one.config, max_batch: 3, ack_wait: 4e9 });
    disruptions.note("contact");
    disruptions.allowForAckWait(4000);
    return "max_batch 3, ack_wait 4 s";
  },
  "stream recreated": (_, { world }) => {
    const configs = world.consumers.map(({ config }) => config);
    world.server.jetstream.deleteStream("IN");
    world.addSource();
    for (const config of configs) world.server.jetstream.putConsumer("IN", config);
    world.deletedAt = world.clock.now;
    world.disruptions.note("recreated stream");
    return "with its consumers";
  },
  "partition count changed": ({ forMs, atMs }, { operator }) =>
    operator.changePartitionCount(forMs, atMs % 2 === 1),

  "dependency down": lasting("outage", ({ dependency }, forMs) => dependency.takeDown(0, forMs)),
  "dependency flaps": lasting("outage", ({ dependency }, forMs) => {
    for (let at = 0; at < forMs; at += FLAP_MS) dependency.takeDown(at, FLAP_MS * 0.75);
  }),
  "dependency down for a tenant": ({ message, forMs }, { world }) => {
    world.disruptions.note("outage", forMs);
    world.dependency.takeDown(0, forMs, tenantOf(message.key));
    return `that of key ${message.key}, ${forMs} ms`;
  },
};
