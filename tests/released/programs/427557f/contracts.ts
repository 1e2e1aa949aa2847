// Streamed operations in generic functions, reassigned variables, subclasses and test doubles.

import type { NatsConnection } from "@nats-io/nats-core";
import {
  CallError,
  type Client,
  client,
  type Contract,
  contract,
  implement,
  type ImplementOptions,
  type StreamingClient,
} from "@msgpipe/msgpipe/contract";
import * as s from "@msgpipe/msgpipe/steps";
import { schema } from "../schema.ts";

declare const nc: NatsConnection;

export const chat = contract({
  "chat.ask": { input: schema<string>(), yields: schema<string>() },
  "chat.count": { output: schema<number>() },
});
export const plain = contract({ "chat.count": { output: schema<number>() } });
type Chat = typeof chat;

// The client keeps its `stream` through a generic function or class.
export const connect = <C extends Contract>(c: C) => client(nc, c);
export class Gateway<C extends Contract> {
  readonly api: ReturnType<typeof client<C>>;
  constructor(c: C, double?: StreamingClient<C>) {
    this.api = double ?? client(nc, c);
  }
}
export const chunks: AsyncIterable<string>[] = [
  client(nc, chat).stream("chat.ask", "why"),
  connect(chat).stream("chat.ask", "why"),
  new Gateway(chat).api.stream("chat.ask", "why"),
];
// @ts-expect-error this contract has no streamed operation
connect(plain).stream;

export function streamOf<T>() {
  return client(nc, contract({ all: { yields: schema<T>() } })).stream("all");
}

export const double: StreamingClient<Chat> = {
  call: () => Promise.reject(),
  send: () => Promise.resolve(),
  async *stream() {},
};
export const withoutStream: Client<Chat> = { call: double.call, send: double.send };

export let api = client(nc, chat);
api = double;
// @ts-expect-error the variable's contract has a streamed operation
api = withoutStream;
export const annotated: StreamingClient<Chat> = api;
export const ofEither = client(nc, chat as Chat | typeof plain);

export class Logged<C extends Contract> implements StreamingClient<C> {
  constructor(readonly inner: StreamingClient<C>) {}
  call: Client<C>["call"] = (pattern, ...rest) => this.inner.call(pattern, ...rest);
  send: Client<C>["send"] = (pattern, ...rest) => this.inner.send(pattern, ...rest);
  stream: StreamingClient<C>["stream"] = (pattern, ...rest) => this.inner.stream(pattern, ...rest);
}
api = new Logged<Chat>(api);

export const options: ImplementOptions = { outgoing: s.gzip() };
export const service = implement(chat, {
  "chat.ask": s.map((question) => question.split(" ")),
  "chat.count": s.map(() => 1),
}, options);

export class FormError extends CallError {
  details?: { fields: string[] };
  // @ts-expect-error breaks: its own `issues`
  issues: string[] = [];
}
