import type { Rejected } from "../../core/errors.ts";
import type { MutableMsg } from "../../core/mutable_msg.ts";
import { requireThat } from "../../internal/options.ts";
import { BODY, type Body } from "../../core/state.ts";
import { type FieldIssue, rejectedWith } from "../../internal/error_reply.ts";
import { then } from "../../internal/async/then.ts";

/**
 * The part of Standard Schema that is used here. Zod, Valibot and ArkType schemas all fit.
 * @internal
 */
export interface Schema<T = unknown> {
  readonly "~standard": {
    readonly validate: (value: unknown) => ValidationResult<T> | Promise<ValidationResult<T>>;
    readonly types?: { readonly output: T } | undefined;
  };
}

type ValidationResult<T> =
  | { readonly value: T; readonly issues?: undefined }
  | { readonly issues: readonly Issue[] };

interface Issue {
  readonly message: string;
  readonly path?: readonly (PropertyKey | { readonly key: PropertyKey })[] | undefined;
}

const MAX_ISSUES_NAMED = 20;
const MAX_ISSUE_LENGTH = 300;

/** Ends a decoding step: without a schema the bytes stay as they came; with one, its output goes on. */
export function acceptor(
  owner: string,
  schema: Schema | undefined,
): (msg: MutableMsg, value: unknown, data: Body["data"], codec?: Body["codec"]) => unknown {
  if (schema === undefined) {
    return (msg, value, data, codec) => {
      msg[BODY] = { data, value, codec };
      return msg;
    };
  }
  const standard = schema?.["~standard"];
  requireThat(standard?.validate, `${owner}: schema`, "a Standard Schema", schema);
  return (msg, value, _data, codec) =>
    then(standard.validate(value), (result) => {
      if (result.issues) throw schemaError(result.issues);
      msg[BODY] = { data: undefined, value: result.value, codec };
      return msg;
    });
}

/** The rejection of a payload that a schema has refused. */
export function schemaError(found: readonly Issue[]): Rejected {
  return rejectedWith(400, describe(found), { issues: fieldIssues(found) }, { cause: found });
}

/** The first issues as plain data of a bounded size. A library's own may hold the whole input. */
export function fieldIssues(issues: readonly Issue[]): FieldIssue[] {
  // `Array.from`, because some libraries subclass their arrays.
  return Array.from(issues).slice(0, MAX_ISSUES_NAMED).map((issue) => {
    const path: (string | number)[] = [];
    for (const segment of issue.path ?? []) {
      const key = typeof segment === "object" ? segment.key : segment;
      const room = MAX_ISSUE_LENGTH - path.join(".").length;
      if (room > 0) path.push(typeof key === "number" ? key : String(key).slice(0, room));
    }
    return { path, message: `${issue.message}`.slice(0, MAX_ISSUE_LENGTH) };
  });
}

/** A failed validation as one line, with each field's path. */
export function describe(issues: readonly Issue[]): string {
  const named = fieldIssues(issues).map(({ path, message }) =>
    `${path.join(".") || "payload"}: ${message}`.slice(0, MAX_ISSUE_LENGTH)
  );
  if (issues.length > named.length) named.push(`and ${issues.length - named.length} more`);
  return named.join("; ");
}
