/**
 * Messages, a connection and a bucket for testing your pipelines with no server.
 *
 * @module
 */

// Exports nothing. It has the compiler load the core's entry point, so that a user's declaration
// file can name the core's types even if it imports only this subpath.
export type {} from "../../mod.ts";

export { type TestConnection, testConnection } from "./test_connection.ts";
export { type TestMsg, testMsg, type TestMsgOptions } from "./test_msg.ts";
export { type TestStoredMsg, testStoredMsg, type TestStoredMsgOptions } from "./test_stored_msg.ts";
export { testStore, type TestStoreOptions } from "./test_store.ts";
export type { Bucket } from "../internal/connection.ts";
