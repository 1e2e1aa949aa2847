import { createInbox } from "@nats-io/nats-core";
import type { Connection } from "./connection.ts";

/** Hears what happens to a connection. */
export interface Watcher {
  closed(cause: Error): void;
  connected?(up: boolean): void;
  /** The server has refused a publish or a subscription. */
  denied?(error: Error & { operation: string; subject: string }): void;
}

/** The cause when the connection's owner closed it. */
export class ClosedByOwner extends Error {
  override message = "the connection was closed";
}

// One loop for each connection, because the client's status iterator cannot be left.
const watchers = /* @__PURE__ */ new WeakMap<Connection, Set<Watcher>>();

const disconnected = /* @__PURE__ */ new WeakSet<Connection>();

/** Whether the connection was up when last heard of. Nothing is heard before its first watcher. */
export function isUp(nc: Connection): boolean {
  return !disconnected.has(nc);
}

/** Tells `watcher` of the connection's events. Returns the way to stop that. */
export function watch(nc: Connection, watcher: Watcher): () => void {
  if (!watchers.has(nc)) {
    const all = new Set<Watcher>();
    watchers.set(nc, all);
    relay(nc, all);
    nc.closed().then((error) => all.forEach((one) => one.closed(error || new ClosedByOwner())));
  }
  watchers.get(nc)!.add(watcher);
  return () => watchers.get(nc)!.delete(watcher);
}

async function relay(nc: Connection, all: Set<Watcher>): Promise<void> {
  let wasUp: boolean | undefined;
  for await (const status of nc.status()) {
    if (status.type === "disconnect" || status.type === "reconnect") {
      const up = status.type === "reconnect";
      // Over WebSocket, the client tells of one reconnect once for each dial that had failed.
      if (up === wasUp) continue;
      wasUp = up;
      if (up) disconnected.delete(nc);
      else disconnected.add(nc);
      for (const watcher of all) watcher.connected?.(up);
    } else if (status.type === "error" && status.error?.name === "PermissionViolationError") {
      for (const watcher of all) watcher.denied?.(status.error as never);
    }
  }
}

/** A new inbox, under the connection's own prefix. */
export function inboxOf(nc: Connection): string {
  return createInbox((nc as { options?: { inboxPrefix?: string } }).options?.inboxPrefix);
}
