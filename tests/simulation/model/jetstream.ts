/** A model of JetStream's subjects: the API, acks, and publishing to a stream. */

import { EventEmitter } from "node:events";
import type { ConsumerConfig, StreamConfig } from "@nats-io/jetstream";
import type { Clock } from "../clock.ts";
import { Consumer, type Outlet } from "./consumer.ts";
import { type Stored, Stream, timeText } from "./stream.ts";
import { ApiError, matches, type Packet, status } from "./wire.ts";

const API_CALL =
  /^\$JS\.API\.(INFO|DIRECT\.GET|(?:STREAM|CONSUMER)\.(?:MSG\.|DURABLE\.)?[A-Z]+)(?:\.([^.]+))?(?:\.([^.]+))?/;

/** How `STREAM.MSG.GET` and a direct get name a message. */
interface Wanted {
  seq?: number;
  last_by_subj?: string;
  next_by_subj?: string;
}

export class JetStream extends EventEmitter<{ stream: [Stream]; consumer: [Consumer] }> {
  readonly streams = new Map<string, Stream>();
  /** By the stream's name, a dot and its own. */
  readonly consumers = new Map<string, Consumer>();
  /**
   * - `absent`: nothing listens, as behind a leaf link that is down. Requests get "no responders".
   * - `silent`: requests get no answer, as in an election.
   */
  #reach: "there" | "absent" | "silent" = "there";
  /** Until then, streams store messages and their publish acks are lost. */
  losesPublishAcksUntil = 0;
  /** Asked about each delivery, and each ack or term. If it says so, that one is lost on its way. */
  loses: (what: "delivery" | "ack", consumer: Consumer) => boolean = () => false;
  /** By stream, what a replica that lags still has. It answers the direct gets. */
  readonly staleReplicas = new Map<string, Stored[]>();

  constructor(readonly clock: Clock, readonly outlet: Outlet) {
    super();
  }

  set reach(reach: "there" | "absent" | "silent") {
    this.#reach = reach;
    if (reach !== "there") this.forgetRequests();
  }

  forgetRequests(): void {
    for (const consumer of this.consumers.values()) consumer.forgetRequests();
  }

  /** Takes a client's message. Returns whether anything listens to its subject. */
  receive(packet: Packet): boolean {
    const handle = this.#reach === "absent" ? undefined : this.#handlerOf(packet);
    if (!handle || this.#reach === "silent") return !!handle;
    let answer;
    try {
      answer = handle();
    } catch (error) {
      if (!(error instanceof ApiError)) throw error;
      answer = { error };
    }
    if (packet.reply && answer !== undefined) {
      this.outlet.send({ subject: packet.reply, data: answer && JSON.stringify(answer) });
    }
    return true;
  }

  addStream(config: Partial<StreamConfig>): Stream {
    const stream = new Stream(this.clock, config);
    this.streams.set(config.name!, stream);
    this.emit("stream", stream);
    return stream;
  }

  deleteStream(name: string): void {
    const stream = this.#stream(name);
    for (const { config } of this.consumersOf(name)) this.deleteConsumer(name, config.name!);
    stream.purge();
    this.streams.delete(name);
  }

  /** Makes the consumer, or changes it if it is there. */
  putConsumer(stream: string, config: Partial<ConsumerConfig>): Consumer {
    const name = config.durable_name ?? config.name!;
    const existing = this.consumers.get(`${stream}.${name}`);
    existing?.configure(config);
    if (existing) return existing;
    const outlet: Outlet = {
      send: (packet, to) =>
        (!!packet.reply && this.loses("delivery", consumer)) || this.outlet.send(packet, to),
      hasInterest: (subject) => this.outlet.hasInterest(subject),
    };
    const consumer = new Consumer(this.clock, outlet, this.#stream(stream), config);
    this.consumers.set(`${stream}.${name}`, consumer);
    this.emit("consumer", consumer.on("idle", () => this.deleteConsumer(stream, name)));
    return consumer;
  }

  deleteConsumer(stream: string, name: string): void {
    this.#consumer(stream, name).delete();
    this.consumers.delete(`${stream}.${name}`);
  }

  consumersOf(stream: string): Consumer[] {
    return [...this.consumers.values()].filter((one) => one.stream.config.name === stream);
  }

  /** What listens to the message's subject. It returns the reply: JSON, `""`, or none. */
  #handlerOf(packet: Packet): (() => object | "" | void) | undefined {
    const { subject, reply, data } = packet;
    if (subject.startsWith("$JS.ACK.")) {
      const [, , stream, name, , streamSeq, consumerSeq, nanos] = subject.split(".");
      const delivered = { streamSeq: Number(streamSeq), consumerSeq: Number(consumerSeq), nanos };
      const consumer = this.consumers.get(`${stream}.${name}`);
      return consumer && (() => {
        if (/^\+(?:ACK|TERM)/.test(data) && this.loses("ack", consumer)) return;
        if (consumer.acknowledge(delivered, data)) return "";
      });
    }
    const [, call, stream, name] = subject.match(API_CALL) ?? [];
    if (call === "CONSUMER.MSG.NEXT") {
      const consumer = this.consumers.get(`${stream}.${name}`);
      return consumer && (() => consumer.pull(reply!, data));
    }
    if (call === "DIRECT.GET") {
      const last_by_subj = subject.split(".").slice(5).join(".");
      if (!this.streams.get(stream)?.config.allow_direct) return undefined;
      return () => this.#directGet(stream, data ? JSON.parse(data) : { last_by_subj }, reply!);
    }
    if (call) return () => this.#call(call, stream, name, JSON.parse(data || "{}"));
    const target = this.streams.values().find((one) => one.listensTo(subject));
    return target && (() => {
      const publishAck = { stream: target.config.name, ...target.store(packet) };
      if (this.clock.now >= this.losesPublishAcksUntil) return publishAck;
    });
  }

  // deno-lint-ignore no-explicit-any
  #call(call: string, stream: string, name: string, body: any): object {
    switch (call) {
      case "INFO":
        return { streams: this.streams.size, limits: {} };
      case "STREAM.CREATE":
        return (this.streams.get(stream) ?? this.addStream(body)).info();
      case "STREAM.INFO":
        return this.#stream(stream).info(body.subjects_filter);
      case "STREAM.NAMES":
      case "STREAM.LIST": {
        const isList = call === "STREAM.LIST";
        const streams = [...this.streams.values()].filter((one) => one.listensTo(body.subject))
          .map((one) => isList ? one.info() : one.config.name);
        const type = `io.nats.jetstream.api.v1.stream_${isList ? "list" : "names"}_response`;
        return { type, total: streams.length, offset: 0, limit: 1024, streams };
      }
      case "STREAM.DELETE":
        this.deleteStream(stream);
        return { success: true };
      case "STREAM.PURGE":
        return { success: true, purged: this.#stream(stream).purge(body.filter, body.seq) };
      case "STREAM.MSG.DELETE":
        if (this.#stream(stream).remove(body.seq)) return { success: true };
        throw new ApiError(500, 10057, "no message found");
      case "STREAM.MSG.GET":
        return { message: this.#message(this.#stream(stream), body) };
      case "CONSUMER.CREATE":
      case "CONSUMER.DURABLE.CREATE":
        return this.putConsumer(stream, body.config).info();
      case "CONSUMER.INFO":
        return this.#consumer(stream, name).info();
      case "CONSUMER.LIST":
      case "CONSUMER.NAMES": {
        const isList = call === "CONSUMER.LIST";
        const consumers = this.consumersOf(stream)
          .map((one) => isList ? one.info() : one.config.name);
        const type = `io.nats.jetstream.api.v1.consumer_${isList ? "list" : "names"}_response`;
        return { type, total: consumers.length, offset: 0, limit: 256, consumers };
      }
      case "CONSUMER.DELETE":
        this.deleteConsumer(stream, name);
        return { success: true };
      default:
        throw new Error(`the model has no ${call}`);
    }
  }

  #directGet(stream: string, wanted: Wanted, reply: string): void {
    const all = this.staleReplicas.get(stream) ?? [...this.#stream(stream).messages.values()];
    const found = find(all, wanted);
    if (!found) return void this.outlet.send(status(reply, "404 Message Not Found"));
    const header = `${found.header?.slice(0, -2) || "NATS/1.0\r\n"}Nats-Stream: ${stream}\r\n` +
      `Nats-Subject: ${found.subject}\r\nNats-Sequence: ${found.seq}\r\n` +
      `Nats-Time-Stamp: ${timeText(found.nanos)}\r\n\r\n`;
    this.outlet.send({ subject: reply, header, data: found.data });
  }

  #message(stream: Stream, wanted: Wanted): object {
    const found = stream.lastOn(wanted.last_by_subj) ?? find([...stream.messages.values()], wanted);
    if (!found) throw new ApiError(404, 10037, "no message found");
    const { subject, header, data, nanos } = found;
    return found.description ??= {
      subject,
      seq: found.seq,
      hdrs: header ? btoa(header) : undefined,
      data: btoa(data),
      time: timeText(nanos),
    };
  }

  #stream(name: string): Stream {
    const stream = this.streams.get(name);
    if (!stream) throw new ApiError(404, 10059, "stream not found");
    return stream;
  }

  #consumer(stream: string, name: string): Consumer {
    this.#stream(stream);
    const consumer = this.consumers.get(`${stream}.${name}`);
    if (!consumer) throw new ApiError(404, 10014, "consumer not found");
    return consumer;
  }
}

function find(all: Stored[], { seq = 0, last_by_subj, next_by_subj }: Wanted): Stored | undefined {
  if (last_by_subj) return all.findLast(({ subject }) => matches(last_by_subj, subject));
  if (next_by_subj) return all.find((one) => one.seq >= seq && matches(next_by_subj, one.subject));
  return all.find((one) => one.seq === seq);
}
