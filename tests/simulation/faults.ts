/** What each kind of fault does. */

import { type Fault, type FaultKind, tenantOf } from "./scenario.ts";
import type { Process } from "./process.ts";
import type { World } from "./world.ts";

const SLOW_LINK_MS = 300;
const FLAP_MS = 400;

/** Starts the fault, plans its end, and returns what it has struck, for the history. */
type Strike = (fault: Fault, world: World, process: Process) => string;

/** A fault of one process, or of its link. */
function ofProcess(strike: (process: Process, forMs: number, world: World) => void): Strike {
  return ({ forMs }, world, process) => {
    strike(process, forMs, world);
    return `${process.name}, ${forMs} ms`;
  };
}

/** A fault of the whole world that lasts for a time. */
function lasting(
  begin: (world: World, forMs: number) => void,
  end?: (world: World) => void,
): Strike {
  return ({ forMs }, world) => {
    begin(world, forMs);
    if (end) world.clock.after(forMs, () => end(world));
    return `${forMs} ms`;
  };
}

function outOfReach(reach: "absent" | "silent"): Strike {
  return lasting(
    ({ server }) => server.jetstream.reach = reach,
    ({ server }) => server.jetstream.reach = "there",
  );
}

/** Deletes the consumer of the fault's message, and returns its config. */
function deleteConsumer({ message }: Fault, world: World) {
  const { consumers, server } = world;
  const config = consumers[message.key.charCodeAt(0) % consumers.length]?.config;
  if (config) server.jetstream.deleteConsumer("IN", config.name!);
  world.deletedAt = world.clock.now;
  return config;
}

export const STRIKES: Record<FaultKind, Strike> = {
  "kill": ofProcess((process, forMs) => process.kill(forMs)),
  "freeze": ofProcess((process, forMs) => process.freeze(forMs)),
  "clean stop": ofProcess((process, forMs) => process.stop(forMs)),
  "pause": ofProcess((process, forMs) => process.pause(forMs)),
  "wall clock forward": ofProcess((process, byMs) => process.stepWallClock(byMs)),
  "wall clock back": ofProcess((process, byMs) => process.stepWallClock(-byMs)),

  "slow link": ofProcess(({ link }, forMs, { clock, scenario }) => {
    link.delayMs = SLOW_LINK_MS;
    clock.after(forMs, () => link.delayMs = scenario.setup.latencyMs);
  }),
  "cut link": ofProcess(({ link }, forMs, { clock }) => {
    link.downUntil = clock.now + forMs;
    link.cut();
  }),
  "half-open link": ofProcess(({ link }, forMs, { clock }) => link.silentUntil = clock.now + forMs),
  "half-open link, then cut": ofProcess(({ link }, forMs, { clock }) => {
    link.silentUntil = clock.now + forMs + 1;
    clock.after(forMs, () => link.cut());
  }),

  "server restart": lasting(({ server }) => server.halt(), ({ server }) => server.isUp = true),
  "lost leaf link": outOfReach("absent"),
  "election": outOfReach("silent"),
  "lost confirmations": lasting(({ server, clock }, forMs) => {
    server.jetstream.losesConfirmationsUntil = clock.now + forMs;
  }),

  "message deleted": ({ message }, { source }) => {
    const found = source.messages.values().find(({ data }) => data.startsWith(`${message.id} `));
    if (found) source.remove(found.seq);
    return message.id;
  },
  "key purged": ({ message }, world) => {
    world.source.purge(world.subjectOf(message.key));
    return message.key;
  },
  "consumer deleted": (fault, world) => deleteConsumer(fault, world)?.name ?? "none is there",
  "consumer made anew": (fault, world) => {
    const config = deleteConsumer(fault, world);
    if (config) world.server.jetstream.putConsumer("IN", config);
    return config?.name ?? "none is there";
  },
  "consumer changed": (_, { consumers }) => {
    for (const one of consumers) one.configure({ ...one.config, max_batch: 3, ack_wait: 4e9 });
    return "max_batch 3, ack_wait 4 s";
  },
  "stream made anew": (_, world) => {
    const configs = world.consumers.map(({ config }) => config);
    world.server.jetstream.deleteStream("IN");
    world.addSource();
    for (const config of configs) world.server.jetstream.putConsumer("IN", config);
    world.deletedAt = world.clock.now;
    return "with its consumers";
  },

  "dependency down": lasting(({ dependency }, forMs) => dependency.takeDown(0, forMs)),
  "dependency flaps": lasting(({ dependency }, forMs) => {
    for (let at = 0; at < forMs; at += FLAP_MS) dependency.takeDown(at, FLAP_MS * 0.75);
  }),
  "dependency down for a tenant": ({ message, forMs }, { dependency }) => {
    dependency.takeDown(0, forMs, tenantOf(message.key));
    return `that of key ${message.key}, ${forMs} ms`;
  },
};
