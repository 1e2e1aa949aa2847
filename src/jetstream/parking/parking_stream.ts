import type * as js from "@nats-io/jetstream";
import type { Connection } from "../../internal/connection.ts";
import { toHeaders } from "../../internal/outgoing_headers.ts";
import { toBytes } from "../../internal/text/bytes.ts";
import { show } from "../../internal/text/show.ts";
import type { JetStreamOptions } from "../manager.ts";
import { askServer } from "../ask_server.ts";
import { publisherOf } from "../persist/publisher.ts";
import { type ParkedMessage, unpack } from "./parked_message.ts";

const NO_MESSAGE_FOUND = 10037;
/** The reply to a read takes less than this, beside its subject and payload. */
const REPLY_BYTES = 512;

/**
 * The calls to the parking stream. Its leader answers each, so no answer is a lagging replica's.
 */
export class ParkingStream {
  readonly name: string;
  readonly #nc: Connection;
  readonly #requester: Pick<Connection, "request">;
  readonly #options: JetStreamOptions;

  constructor(
    nc: Connection,
    name: string,
    options: JetStreamOptions = {},
    requester: Pick<Connection, "request"> = nc,
  ) {
    this.#requester = requester;
    this.name = name;
    this.#nc = nc;
    this.#options = options;
  }

  async config(): Promise<js.StreamConfig> {
    return (await this.#info({})).config;
  }

  /** The subjects that match and have messages, each with its count, in the server's pages. */
  async *counts(filter: string): AsyncIterable<[subject: string, count: number][]> {
    for (let offset = 0;;) {
      const { state, total = 0 } = await this.#info({ subjects_filter: filter, offset });
      const page = Object.entries(state.subjects ?? {});
      yield page;
      offset += page.length;
      if (page.length === 0 || offset >= total) return;
    }
  }

  /** The subject's first message after that position. */
  next(subject: string, after = 0): Promise<ParkedMessage | undefined> {
    return this.#get({ seq: after + 1, next_by_subj: subject });
  }

  last(subject: string): Promise<ParkedMessage | undefined> {
    return this.#get({ last_by_subj: subject });
  }

  /**
   * Stores a message if the subject's last is still at that position, or 0 for none. So a write
   * that arrives late or twice cannot break the order. Resolves to the new position.
   */
  async append(subject: string, payload: Uint8Array, last: number): Promise<number> {
    // A leaf node closes its link at a reply above max_payload, and the copy could never be read.
    const replyBytes = Math.ceil(payload.length / 3) * 4 + toBytes(subject).length + REPLY_BYTES;
    const { max_payload = Infinity } = this.#nc.info ?? {};
    if (replyBytes > max_payload) {
      throw new Error(
        `its copy has ${payload.length} bytes, and is read back as base64, so it may have only ` +
          `three quarters of the server's max_payload, ${max_payload}`,
      );
    }
    const headers = toHeaders([["Nats-Expected-Last-Subject-Sequence", [`${last}`]]]);
    const scope = { source: undefined };
    return (await publisherOf(this.#nc).send(subject, payload, headers, scope, this.#options)).seq;
  }

  /** Removes the subject's messages up to and including that position. */
  async removeUpTo(subject: string, position: number): Promise<void> {
    await this.#ask("PURGE", { filter: subject, seq: position + 1 });
  }

  async #info(query: object): Promise<js.StreamInfo & { total?: number }> {
    const info = await this.#ask<js.StreamInfo>("INFO", query);
    // During an election, a member of a cluster may answer from what it has.
    if (!info.cluster?.name || info.cluster.leader) return info;
    throw new Error(`stream ${show(this.name)} has no leader`);
  }

  async #get(query: object): Promise<ParkedMessage | undefined> {
    type Answer = { message: { seq: number; data?: string } };
    try {
      const { message } = await this.#ask<Answer>("MSG.GET", query);
      return unpack(message.seq, fromBase64(message.data ?? ""));
    } catch (error) {
      if (Object(error).cause?.code !== NO_MESSAGE_FOUND) throw error;
    }
  }

  #ask<Answer>(call: string, body: object): Promise<Answer> {
    return askServer<Answer>(this.#requester, this.#options, `STREAM.${call}.${this.name}`, body);
  }
}

function fromBase64(text: string): Uint8Array {
  const binary = atob(text);
  const bytes = new Uint8Array(binary.length);
  for (let at = 0; at < bytes.length; at++) bytes[at] = binary.charCodeAt(at);
  return bytes;
}
