/** The top level of a description, and the JSON Schema of the whole. */

import { BUILT_IN, step, steps } from "./steps/built_in.ts";
import { conditionDefinition } from "./fields/condition.ts";
import { data, VARIABLE_DEFINITION, written } from "./reading/scalars.ts";
import { choice, entries, into, list, options, type Shape, wrong } from "./reading/shape.ts";
import { jsonSchemaDefinition } from "./validation/keywords.ts";

const VERSION = 1;

const version: Shape<number> = {
  schema: { const: VERSION },
  read: (node, loading) =>
    node.value === VERSION ? VERSION : wrong(node, loading, `${VERSION}, which this release reads`),
};

/** Builds each named pipeline that no step has used yet, so that it is checked too. */
const pipelineName = into(written, (name, loading, node) => loading.use(name, node));
const pipelines = entries(pipelineName, { schema: steps.schema, read: () => true }, 0);

export const description = options(
  { steps: list(step, 0) },
  { version, pipelines, $schema: written },
  "key",
);

/** The options of a step of the user's own. */
export const ownOptions: Shape<unknown> = {
  ...data,
  schema: { type: ["object", "array", "string", "number", "boolean", "null"] },
};

/**
 * The JSON Schema of the format, for editors, with the names of your own steps allowed too.
 *
 * @example
 * ```ts
 * import { pipelineSchema } from "@msgpipe/msgpipe/config";
 *
 * const text = JSON.stringify(pipelineSchema(["audit"]));
 * ```
 */
export function pipelineSchema(ownSteps: readonly string[] = []): Record<string, unknown> {
  const own = ownSteps.map((name) => [name, ownOptions]);
  return structuredClone({
    $schema: "http://json-schema.org/draft-07/schema#",
    title: "msgpipe pipeline",
    ...description.schema,
    $defs: {
      step: choice("step", { ...BUILT_IN, ...Object.fromEntries(own) }).schema,
      condition: conditionDefinition.schema,
      jsonSchema: jsonSchemaDefinition.schema,
      variable: VARIABLE_DEFINITION,
    },
  });
}
