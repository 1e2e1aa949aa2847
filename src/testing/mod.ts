/**
 * Messages, a connection and a bucket for testing your pipelines with no server.
 *
 * @module
 */

export { type TestConnection, testConnection } from "./test_connection.ts";
export { type TestMsg, testMsg, type TestMsgOptions } from "./test_msg.ts";
export { type TestStoredMsg, testStoredMsg, type TestStoredMsgOptions } from "./test_stored_msg.ts";
export { testStore, type TestStoreOptions } from "./test_store.ts";
