/**
 * One description of a service, for the service that implements it and for its callers.
 *
 * @module
 */

export { type AsyncApiInfo, toAsyncApi } from "./async_api.ts";
export { CallError } from "./call_error.ts";
export { client } from "./client.ts";
export type {
  CallOptions,
  Client,
  ClientOptions,
  SendOptions,
  StreamingClient,
} from "./client_types.ts";
export { type Contract, contract, type Operation } from "./contract.ts";
export { implement, type ImplementOptions } from "./implement.ts";
