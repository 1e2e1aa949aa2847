// Delivers events to customers' endpoints: signed, in order for each endpoint, and with retries.

import { type JetStreamClient, jetstreamManager } from "@nats-io/jetstream";
import { Kvm } from "@nats-io/kv";
import { headers, type NatsConnection } from "@nats-io/nats-core";
import { z } from "zod";
import { type MutableMsg, Pipeline, Postponed, Rejected } from "@msgpipe/msgpipe";
import { consume, infoOf, partitionOf, type Runner } from "@msgpipe/msgpipe/jetstream";
import { json, tap } from "@msgpipe/msgpipe/steps";
import { sign } from "./signature.ts";

const WebhookEvent = z.object({
  id: z.string().regex(/^[\w-]+$/),
  type: z.string(),
  data: z.unknown(),
});
export type WebhookEvent = z.infer<typeof WebhookEvent>;

/** What the sender needs from your application. */
export interface Endpoints {
  /** The endpoint, or `undefined` if it has been deleted or disabled. */
  find(id: string): Promise<{ url: string; secret: string } | undefined>;
  /** Tells the endpoint's owner that an event was given up. */
  tellOwner(id: string, text: string): Promise<void>;
}

const PARTITIONS = 4;
const [SECOND, MINUTE, HOUR] = [1000, 60_000, 3_600_000];
/** The waits between an event's seven attempts, which take about 18 hours. */
const BACKOFF = [SECOND, 5 * MINUTE, 30 * MINUTE, 2 * HOUR, 5 * HOUR, 10 * HOUR];
const TIMEOUT_MS = 10 * SECOND;
/** A `Retry-After` spends no attempt, so it is honoured only until the event is this old. */
const MAX_POSTPONED_MS = 24 * HOUR;

/** Creates the three streams. On a cluster, give each of them `num_replicas: 3`. */
export async function createStreams(nc: NatsConnection): Promise<void> {
  const { streams } = await jetstreamManager(nc);
  await streams.add({ name: "HOOKS", subjects: ["hooks.>"], retention: "workqueue" });
  await streams.add({ name: "PARKED", subjects: ["parked.>"] });
  await streams.add({ name: "DEAD", subjects: ["dead.>"], discard: "new" });
}

/** Queues an event for one endpoint. */
export async function publish(
  js: JetStreamClient,
  endpoint: string,
  event: WebhookEvent,
): Promise<void> {
  if (!/^[\w-]+$/.test(endpoint)) {
    throw new TypeError(`an endpoint's id must be letters, digits, _ or -, not "${endpoint}"`);
  }
  const subject = `hooks.${partitionOf(endpoint, PARTITIONS)}.${endpoint}`;
  const msgHeaders = headers();
  msgHeaders.set("Event-Id", event.id);
  // With this id, the stream ignores a publish that is repeated within its duplicate window.
  const msgID = `${event.id}.${endpoint}`;
  await js.publish(subject, JSON.stringify(event), { msgID, headers: msgHeaders });
}

const endpointOf = (msg: { subject: string }) => msg.subject.split(".")[2];

/** Starts a sender. Start it in as many processes as you like: they share the partitions. */
export async function startSender(nc: NatsConnection, endpoints: Endpoints): Promise<Runner> {
  async function deliver(event: WebhookEvent, msg: MutableMsg): Promise<void> {
    const endpoint = await endpoints.find(endpointOf(msg));
    if (!endpoint) throw new Rejected(404, "the endpoint is deleted or disabled");
    const body = JSON.stringify(event);
    const response = await fetch(endpoint.url, {
      method: "POST",
      headers: {
        "Content-Type": "application/json",
        ...await sign(endpoint.secret, event.id, body),
      },
      body,
      redirect: "manual",
      signal: AbortSignal.any([msg.signal, AbortSignal.timeout(TIMEOUT_MS)]),
    });
    await response.body?.cancel();
    if (response.ok) return;
    if (response.status === 410) throw new Rejected(410, "the endpoint is gone");

    const waitMs = retryAfterMs(response);
    const ageMs = Date.now() - infoOf(msg)!.timestampNanos / 1e6;
    if (waitMs && ageMs < MAX_POSTPONED_MS) throw new Postponed(waitMs);
    throw new Error(`HTTP ${response.status}`);
  }

  return consume(nc, new Pipeline(json(WebhookEvent), tap(deliver)), {
    stream: "HOOKS",
    consumer: { durable_name: "sender", filter_subject: "hooks.{partition}.*", ack_wait: 10e9 },
    ordered: { store: await new Kvm(nc).create("hooks"), partitions: PARTITIONS, park: "parked" },
    key: endpointOf,
    concurrency: 64,
    attempts: BACKOFF.length + 1,
    backoff: BACKOFF,
    deadLetter: "dead.hooks",
    onDeadLetter(error, msg) {
      // A malformed event or a deleted endpoint is nothing that the owner could fix.
      if (error instanceof Rejected && error.code !== 410) return;
      const id = msg.headers?.get("Event-Id");
      return endpoints.tellOwner(endpointOf(msg), `We gave up on ${id}: ${Object(error).message}`);
    },
  });
}

/** The wait that a 429 or a 503 asks for, in seconds or as a date, kept between 1 s and 1 h. */
export function retryAfterMs(response: Response): number | undefined {
  const text = response.headers.get("Retry-After");
  if (!text || ![429, 503].includes(response.status)) return undefined;
  const ms = /^\d+$/.test(text) ? Number(text) * SECOND : Date.parse(text) - Date.now();
  return Number.isNaN(ms) ? undefined : Math.min(Math.max(ms, SECOND), HOUR);
}
