/** Runs a JSONata expression on messages, within limits. */

import type jsonata from "jsonata";
import { Rejected } from "../../core/errors.ts";
import type { MutableMsg } from "../../core/mutable_msg.ts";
import { throwIfAborted } from "../../core/scope.ts";
import { SCOPE } from "../../core/state.ts";
import { peekHeaders, readHeader } from "../../internal/headers.ts";
import { messageOf } from "../../internal/text/show.ts";
import { valueOf } from "../fields/value.ts";
import { BoundedRegExp } from "./patterns.ts";
import { distinct, MAX_VALUES, plainCopy } from "./results.ts";

const MAX_MS = 2000;
/** JSONata counts all operations in progress, so the keys of one object count as well as calls. */
const MAX_DEPTH = 20_000;

/** The variables that every expression has. */
export const VARIABLES = ["value", "subject", "headers", "context", "vars"];

/** Gives an expression's result for a message, or `undefined` if it matched nothing. */
export type Evaluator = (msg: MutableMsg) => Promise<unknown>;

/** Parses an expression. Throws JSONata's error, which has a `position`. */
export function compile(library: typeof jsonata, source: string): jsonata.Expression {
  const compiled = library(source, {
    timeout: MAX_MS,
    stack: MAX_DEPTH,
    sequence: MAX_VALUES,
    RegexEngine: BoundedRegExp as RegExpConstructor,
  });
  compiled.assign("eval", undefined);
  compiled.registerFunction("distinct", distinct, "<x:x>");
  // `~> | |` copies with `$clone`, and JSONata's own rounds every fraction to 15 digits.
  compiled.registerFunction("clone", plainCopy, "<(oa)-:o>");
  return compiled;
}

export function evaluator(compiled: jsonata.Expression, readsValue: boolean): Evaluator {
  async function evaluate(msg: MutableMsg): Promise<unknown> {
    throwIfAborted(msg[SCOPE]);
    const value = readsValue ? valueOf(msg) : msg.value;
    const variables = {
      value,
      subject: msg.subject,
      headers: headersOf(msg),
      context: msg.context,
    };
    try {
      return plainCopy(await compiled.evaluate(value, variables));
    } catch (error) {
      throw failureOf(error);
    }
  }
  // Messages take turns. Side by side, each would be charged for the time that the others take.
  let previous: Promise<unknown> = Promise.resolve();
  return (msg) => {
    const result = previous.then(() => evaluate(msg));
    previous = result.then(() => {}, () => {});
    return result;
  };
}

/** The first value of each header, found by its name in any letter case. */
function headersOf(msg: MutableMsg): Record<string, string> {
  const headers = peekHeaders(msg);
  const find = (name: string | symbol) => readHeader(headers, String(name));
  return new Proxy({}, {
    ownKeys: () => Array.from(headers ?? [], ([name]) => name),
    get: (_, name) => find(name),
    getOwnPropertyDescriptor: (_, name) =>
      find(name) === undefined ? undefined : { configurable: true, enumerable: true },
  });
}

function failureOf(cause: unknown): Error {
  if (cause instanceof Rejected) return cause;
  const { code } = Object(cause) as Partial<jsonata.JsonataError>;
  // Not `Rejected`: the machine may only have been busy, so another attempt can succeed.
  if (code === "D1012") return new Error(`the expression ran for over ${MAX_MS} ms`, { cause });
  const why = code === "D1011"
    ? `it is more than ${MAX_DEPTH} operations deep`
    : code === "D2014" || code === "D2015"
    ? `it made a list of more than ${MAX_VALUES} items`
    : messageOf(cause).slice(0, 300);
  return new Rejected(400, `the expression failed: ${why}`, { cause });
}
