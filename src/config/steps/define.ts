import type { Step } from "../../core/run_steps.ts";
import { into, type Loading, type Read, type Shape } from "../reading/shape.ts";

/** A step of the format: its description for editors, its options, and how it is built. */
export function define<T>(
  description: string,
  shape: Shape<T>,
  build: (given: T, loading: Loading) => unknown,
): Shape<Step> {
  return into(shape, (given, loading) => build(given, loading) as Read<Step>, { description });
}

/** Adds the description to a shape that already builds its step. */
export function described(description: string, shape: Shape<Step>): Shape<Step> {
  return define(description, shape, (built) => built);
}
