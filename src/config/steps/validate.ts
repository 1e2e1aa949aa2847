/** The `validate` step. */

import type * as Library from "@cfworker/json-schema";
import { Rejected } from "../../core/errors.ts";
import type { Step } from "../../core/run_steps.ts";
import { defineStep } from "../../internal/define_step.ts";
import { rejectedWith } from "../../internal/error_reply.ts";
import { messageOf } from "../../internal/text/show.ts";
import { describe, fieldIssues } from "../../steps/payloads/schema.ts";
import { valueOf } from "../fields/value.ts";
import type { Patterns } from "../patterns/patterns.ts";
import { peer } from "../peer.ts";
import { into, type Shape } from "../reading/shape.ts";
import { assertionsOf } from "../validation/assertions.ts";
import { regexpOf } from "../validation/formats.ts";
import { type SchemaDocument, schemaDocument } from "../validation/keywords.ts";
import type { Issue } from "../validation/verdict.ts";
import { type Rules, Validation } from "../validation/validation.ts";

/** The most issues that the error's text names. */
const MAX_NAMED = 20;

export const validate: Shape<Step> = into(schemaDocument, async (document, { patterns }) => {
  const library = await peer(
    "@cfworker/json-schema",
    "use validate",
    import("@cfworker/json-schema"),
  );
  const rules = rulesOf(document, library, patterns);

  function issuesOf(value: unknown) {
    try {
      const outcome = new Validation(rules).check(document.root, value);
      return outcome.valid ? undefined : outcome.issues();
    } catch (cause) {
      if (cause instanceof Rejected) throw cause;
      throw new Rejected(400, `the value cannot be validated: ${messageOf(cause)}`, { cause });
    }
  }
  return defineStep("validate", (msg) => {
    const found = issuesOf(valueOf(msg));
    if (found) throw rejectionOf(found.issues, found.count);
    return msg;
  });
});

function rejectionOf(found: Issue[], count: number): Rejected {
  const named = found.slice(0, MAX_NAMED);
  const more = count > MAX_NAMED ? `; and ${count - MAX_NAMED} more` : "";
  // A form shows an issue beside its field, so a missing field ends the path of its own issue.
  const issues = fieldIssues(named.map(({ message, path, missing }) => ({
    message,
    path: missing === undefined ? path : [...path, missing],
  })));
  const cause = found.map(({ message, path }) => ({ message, path: path.map(String) }));
  return rejectedWith(400, describe(named) + more, { issues }, { cause });
}

function rulesOf(document: SchemaDocument, library: typeof Library, patterns: Patterns): Rules {
  const { parts, targets, refStandsAlone } = document;
  const matchers = remembering((source: string) => {
    const regexp = regexpOf(source)!;
    const engine = patterns.engineOf(regexp);
    return engine.kind === "re2" ? engine.pattern : regexp;
  });
  return {
    targetOf: (reference) => targets.get(reference)!,
    matchers,
    assertionsOf: remembering((part) => assertionsOf(part, library, matchers)),
    refStandsAlone,
    hasUnevaluated: parts.some((part) =>
      "unevaluatedProperties" in part || "unevaluatedItems" in part
    ),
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
