// Contracts in generic functions, reassigned variables, constants, subclasses and test doubles.

import type { NatsConnection } from "@nats-io/nats-core";
import { Pipeline } from "@msgpipe/msgpipe";
import {
  CallError,
  type Client,
  client,
  type ClientOptions,
  type Contract,
  contract,
  implement,
  type Operation,
  toAsyncApi,
} from "@msgpipe/msgpipe/contract";
import { serve } from "@msgpipe/msgpipe/run";
import * as s from "@msgpipe/msgpipe/steps";
import { testConnection } from "@msgpipe/msgpipe/testing";
import { schema } from "../schema.ts";

declare const nc: NatsConnection;

export const shop = contract({
  "shop.:region.price": { input: schema<string>(), output: schema<number>() },
  "shop.ping": { output: null },
  "shop.sold": { input: schema<string>() },
});
type Shop = typeof shop;

export function connect<C extends Contract>(c: C, options?: ClientOptions): Client<C> {
  return client(nc, c, options);
}

export function knownOrNew<C extends Contract>(c: C, known?: Client<C>) {
  let api = client(nc, c);
  if (known) api = known;
  return api;
}
knownOrNew(shop).call("shop.ping");

export function withDefault<C extends Contract>(c: C, api = client(nc, c)) {
  return api;
}
export const passedOn = <C extends Contract>(c: C, known: Client<C>) => withDefault(c, known);

export function pool<C extends Contract>(c: C, known: Client<C>): ReturnType<typeof client<C>>[] {
  return [client(nc, c), known, { call: known.call, send: known.send }];
}

export function ofOperations<Operations extends Record<string, Operation>>(
  operations: Operations,
  known: Client<Contract<Operations>>,
) {
  let api = client(nc, contract(operations));
  api = known;
  return api;
}

export function echo<T>(
  known: Client<Contract<{ echo: { output: ReturnType<typeof schema<T>> } }>>,
) {
  let api = client(nc, contract({ echo: { output: schema<T>() } }));
  api = known;
  return api.call("echo");
}

export function notifier<T>(value: T) {
  return client(nc, contract({ event: { input: schema<T>() } })).send("event", value);
}

export function serving<C extends Contract>(c: C, handlers: Parameters<typeof implement<C>>[1]) {
  toAsyncApi(c, { title: "a", version: "1" });
  return serve(nc, implement(c, handlers), { subject: c.subjects });
}

export class Gateway<C extends Contract> {
  api;
  constructor(c: C) {
    this.api = client(nc, c);
  }
  replace(api: Client<C>) {
    this.api = api;
  }
}

export class Logged<C extends Contract> implements Client<C> {
  constructor(readonly inner: Client<C>) {}
  call: Client<C>["call"] = (pattern, ...rest) => this.inner.call(pattern, ...rest);
  send: Client<C>["send"] = (pattern, ...rest) => this.inner.send(pattern, ...rest);
}

export interface Closable<C extends Contract> extends Client<C> {
  close(): void;
}

export const double: Client<Shop> = { call: () => Promise.reject(), send: () => Promise.resolve() };
export const fakeClient: typeof client = (_, c) => connect(c);
export const untyped: ReturnType<typeof client> = client(nc, shop as Contract);

export let api = client(testConnection(), shop);
api = double;
api = new Logged(api);
export const methods: Record<keyof typeof api, number> = { call: 0, send: 0 };
export const event: Parameters<typeof api.send>[0] = "shop.sold";

export type ContractOf<Api> = Api extends Client<infer C> ? C : never;
export const same: ContractOf<typeof api> = shop;
export const unwrapped = <C extends Contract>(given: Client<C>) => given;
export const price: number = await unwrapped(api).call("shop.:region.price", "tea", {
  params: { region: "eu" },
});

export const handlers: Parameters<typeof implement<Shop>>[1] = {
  "shop.:region.price": s.map((item, { context }) => item.length + context.params.region.length),
  "shop.ping": s.tap(() => {}),
  "shop.sold": new Pipeline(s.tap((item) => item.trim())),
};

// @ts-expect-error breaks: names every option or every field
export const operation: Required<Operation> = { input: schema(), output: null, errors: {} };

export class ShopError extends CallError {
  constructor(readonly details: { item: string }) {
    super(404, "no such item");
  }
}
export const failure: CallError = Object.assign(new Error(), { code: 503 });
