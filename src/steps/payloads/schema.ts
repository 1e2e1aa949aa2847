import { Rejected } from "../../core/errors.ts";
import type { MutableMsg } from "../../core/mutable_msg.ts";
import { requireThat } from "../../internal/options.ts";
import { BODY, type Body } from "../../core/state.ts";
import { then } from "../../internal/async/then.ts";

/**
 * The part of Standard Schema that is used here. Zod, Valibot and ArkType schemas all fit.
 * @internal
 */
export interface Schema<T = unknown> {
  readonly "~standard": {
    readonly validate: (value: unknown) => Verdict<T> | Promise<Verdict<T>>;
    readonly types?: { readonly output: T } | undefined;
  };
}

type Verdict<T> =
  | { readonly value: T; readonly issues?: undefined }
  | { readonly issues: readonly Issue[] };

interface Issue {
  readonly message: string;
  readonly path?: readonly (PropertyKey | { readonly key: PropertyKey })[] | undefined;
}

const MAX_ISSUES_NAMED = 20;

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
    then(standard.validate(value), (verdict) => {
      if (verdict.issues) {
        throw new Rejected(400, describe(verdict.issues), { cause: verdict.issues });
      }
      msg[BODY] = { data: undefined, value: verdict.value, codec };
      return msg;
    });
}

/** A failed validation as one line, with each field's path. */
export function describe(issues: readonly Issue[]): string {
  // `Array.from`, because some libraries subclass their arrays.
  const named = Array.from(issues).slice(0, MAX_ISSUES_NAMED).map(({ path, message }) => {
    const keys = Array.from(path ?? [], (at) => String(typeof at === "object" ? at.key : at));
    return `${keys.join(".") || "payload"}: ${message}`.slice(0, 300);
  });
  if (issues.length > named.length) named.push(`and ${issues.length - named.length} more`);
  return named.join("; ");
}
