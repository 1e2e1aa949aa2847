/**
 * Pipelines described in YAML or JSON, made of the same steps as those in code.
 *
 * @module
 */

export { pipelineSchema } from "./format.ts";
export { type LoadOptions, loadPipeline } from "./load.ts";
export { ConfigError, type Mistake } from "./reading/mistakes.ts";
