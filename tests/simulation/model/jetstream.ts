/** A model of JetStream's subjects: the API, acks, and publishing to a stream. */

import { EventEmitter } from "node:events";
import type { ConsumerConfig, StreamConfig } from "@nats-io/jetstream";
import type { Clock } from "../clock.ts";
import { Consumer, type Outlet } from "./consumer.ts";
import { Stream, timeText } from "./stream.ts";
import { ApiError, type Packet } from "./wire.ts";

const API_CALL =
  /^\$JS\.API\.(INFO|(?:STREAM|CONSUMER)\.(?:MSG\.|DURABLE\.)?[A-Z]+)(?:\.([^.]+))?(?:\.([^.]+))?/;

export class JetStream extends EventEmitter<{ stream: [Stream]; consumer: [Consumer] }> {
  readonly streams = new Map<string, Stream>();
  /** By the stream's name, a dot and its own. */
  readonly consumers = new Map<string, Consumer>();
  /**
   * - `absent`: nothing listens, as behind a leaf link that is down. Requests get "no responders".
   * - `silent`: requests get no answer, as in an election.
   */
  #reach: "there" | "absent" | "silent" = "there";
  /** Until then, streams store messages and their confirmations are lost. */
  losesConfirmationsUntil = 0;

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
    const consumer = new Consumer(this.clock, this.outlet, this.#stream(stream), config);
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
      const [, , stream, name, , seq, , nanos] = subject.split(".");
      const consumer = this.consumers.get(`${stream}.${name}`);
      return consumer && (() => (consumer.answer(Number(seq), data, nanos), ""));
    }
    const [, call, stream, name] = subject.match(API_CALL) ?? [];
    if (call === "CONSUMER.MSG.NEXT") {
      const consumer = this.consumers.get(`${stream}.${name}`);
      return consumer && (() => consumer.pull(reply!, data));
    }
    if (call) return () => this.#call(call, stream, name, JSON.parse(data || "{}"));
    const target = this.streams.values().find((one) => one.listensTo(subject));
    return target && (() => {
      const confirmation = { stream: target.config.name, ...target.store(packet) };
      if (this.clock.now >= this.losesConfirmationsUntil) return confirmation;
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
        return { success: true, purged: this.#stream(stream).purge(body.filter) };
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
      case "CONSUMER.DELETE":
        this.deleteConsumer(stream, name);
        return { success: true };
      default:
        throw new Error(`the model has no ${call}`);
    }
  }

  #message(stream: Stream, wanted: { seq: number; last_by_subj?: string }): object {
    const { seq, last_by_subj } = wanted;
    const found = last_by_subj ? stream.lastOn(last_by_subj) : stream.messages.get(seq);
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
