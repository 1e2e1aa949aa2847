/**
 * Pipelines described in YAML or JSON, made of the same steps as those in code.
 *
 * @module
 */

// Exports nothing. It has the compiler load the core's entry point, so that a user's declaration
// file can name the core's types even if it imports only this subpath.
export type {} from "../../mod.ts";

export { pipelineSchema } from "./format.ts";
export { type LoadOptions, loadPipeline } from "./load.ts";
export { ConfigError, type Mistake } from "./reading/mistakes.ts";
