/**
 * The subscription loop, written once: `serve` for core NATS, and `run` for any other source.
 *
 * @module
 */

// Exports nothing. It has the compiler load the core's entry point, so that a user's declaration
// file can name the core's types even if it imports only this subpath.
export type {} from "../../mod.ts";

export type { Item } from "../internal/item.ts";
export type { RunnerStats } from "../internal/runner_facts.ts";
export { type Endpoint, endpoint, type EndpointOptions } from "./endpoint.ts";
export { run } from "./run.ts";
export type { Runner, RunnerOptions } from "./runner.ts";
export { serve, type ServeOptions } from "./serve.ts";
export { type Health, supervise, type SuperviseOptions, type Supervisor } from "./supervise.ts";
