/** The `validate` step. */

import type * as Library from "@cfworker/json-schema";
import { Rejected } from "../../core/errors.ts";
import type { Step } from "../../core/run_steps.ts";
import { defineStep } from "../../internal/define_step.ts";
import { messageOf, show } from "../../internal/text/show.ts";
import { describe } from "../../steps/payloads/schema.ts";
import { valueOf } from "../fields/value.ts";
import type { Patterns } from "../patterns/patterns.ts";
import { peer } from "../peer.ts";
import { into, type Shape } from "../reading/shape.ts";
import { assertionsOf } from "../validation/assertions.ts";
import { schema } from "../validation/keywords.ts";
import { type Rules, Validation } from "../validation/validation.ts";

/** The most issues that the error's text names. */
const MAX_NAMED = 20;

export const validate: Shape<Step> = into(schema, async (read, { patterns }) => {
  const library = await peer(
    "@cfworker/json-schema",
    "use validate",
    import("@cfworker/json-schema"),
  );
  const root = read as Library.Schema;
  const rules = rulesOf(root, library, patterns);

  function issuesOf(value: unknown) {
    try {
      const outcome = new Validation(rules).check(root, value);
      return outcome.valid ? undefined : outcome.issues();
    } catch (cause) {
      if (cause instanceof Rejected) throw cause;
      throw new Rejected(400, `the value cannot be validated: ${messageOf(cause)}`, { cause });
    }
  }
  return defineStep("validate", (msg) => {
    const found = issuesOf(valueOf(msg));
    if (!found) return msg;
    const { issues, count } = found;
    const more = count > MAX_NAMED ? `; and ${count - MAX_NAMED} more` : "";
    throw new Rejected(400, describe(issues.slice(0, MAX_NAMED)) + more, { cause: issues });
  });
});

function rulesOf(root: Library.Schema, library: typeof Library, patterns: Patterns): Rules {
  const lookup = library.dereference(root);
  function targetOf({ $ref, __absolute_ref__ }: Library.Schema) {
    const target = lookup[__absolute_ref__ ?? $ref!];
    if (target !== undefined) return target;
    throw new TypeError(`$ref ${show($ref)} points to nothing in this schema`);
  }
  for (const part of Object.values(lookup) as Library.Schema[]) if (part.$ref) targetOf(part);

  const matchers = remembering((source: string) => {
    const regexp = new RegExp(source, "u");
    const engine = patterns.engineOf(regexp);
    return engine.kind === "re2" ? engine.pattern : regexp;
  });
  return {
    targetOf,
    matchers,
    assertionsOf: remembering((part) => assertionsOf(part, library, matchers)),
    refStandsAlone: /draft-0[467]/.test(root.$schema ?? ""),
    hasUnevaluated: /"unevaluated(?:Properties|Items)":/.test(JSON.stringify(root)),
  };
}

/** Calls `make` once for each key. The keys are parts of the schema, so there are only so many. */
function remembering<K, V>(make: (key: K) => V): (key: K) => V {
  const made = new Map<K, V>();
  return (key) => {
    if (!made.has(key)) made.set(key, make(key));
    return made.get(key)!;
  };
}
