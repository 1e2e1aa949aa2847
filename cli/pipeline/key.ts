import { exactJson } from "../../src/config/big_integers/steps.ts";
import { NearMisses } from "../../src/config/fields/near_miss.ts";
import { identity } from "../../src/config/fields/template.ts";
import { type ConfigError, Mistakes } from "../../src/config/reading/mistakes.ts";
import type { Loading } from "../../src/config/reading/shape.ts";
import { ValueFlow } from "../../src/config/reading/value_flow.ts";
import { MutableMsg } from "../../src/core/mutable_msg.ts";
import { usageError } from "../shared/failure.ts";

/** A `{{path}}` that is neither the subject nor a header. */
const PAYLOAD_FIELD = /\{\{(?!\s*\$(?:subject|headers))/;

/** A runner's `key`, from a template as pipeline files have them. Its fields are read as JSON. */
export async function keyOf(template: string): Promise<(msg: MutableMsg) => string> {
  const mistakes = new Mistakes();
  // A template needs no more of a `Loading` than this.
  const loading = { mistakes, nearMisses: new NearMisses(), valueFlow: new ValueFlow(), vars: {} };
  const fill = await identity.read({ value: template, path: "" }, loading as Loading);
  try {
    mistakes.throwIfAny();
  } catch (error) {
    throw usageError(`--key: ${(error as ConfigError).mistakes[0].message}`);
  }
  if (!PAYLOAD_FIELD.test(template)) return (msg) => fill!(undefined, msg);
  const decode = exactJson();
  // A copy, so that the pipeline gets the message as it came.
  return (msg) => fill!(undefined, decode(new MutableMsg(msg)) as MutableMsg);
}
