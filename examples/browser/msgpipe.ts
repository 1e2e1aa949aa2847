// What minimal.html imports, to be bundled into msgpipe.js.

export { wsconnect } from "@nats-io/nats-core";
export * from "@msgpipe/msgpipe";
export * from "@msgpipe/msgpipe/steps";
