/**
 * One description of a service, for the service that implements it and for its callers.
 *
 * @module
 */

// Exports nothing. It has the compiler load the core's entry point, so that a user's declaration
// file can name the core's types even if it imports only this subpath.
export type {} from "../../mod.ts";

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

// What the functions above return, so that a user's declaration file can name it.
export type { ClientOf } from "./client_types.ts";
