/** Runs a JSONata expression on messages, within limits. */

import type jsonata from "jsonata";
import { Rejected } from "../../core/errors.ts";
import type { MutableMsg } from "../../core/mutable_msg.ts";
import { throwIfAborted } from "../../core/scope.ts";
import { SCOPE } from "../../core/state.ts";
import { peekHeaders } from "../../internal/headers.ts";
import { messageOf } from "../../internal/text/show.ts";
import { digitsOf } from "../big_integers/digits.ts";
import { isLarge, largeIn, mapLarge, type Numeric } from "../big_integers/large_numbers.ts";
import { valueOf } from "../fields/value.ts";
import type { Patterns } from "../patterns/patterns.ts";
import { Clock, MAX_MS } from "./clock.ts";
import { CLOCK, MAX_DEPTH, obeyClock } from "./environment.ts";
import { checkForStandIns, literalsOf, STAND_INS, variableFor } from "./exact.ts";
import { builtIns, guardFunctions } from "./functions.ts";
import { regexEngine } from "./patterns.ts";
import { distinct, MAX_VALUES, plainCopy } from "./results.ts";
import { StandIns } from "./stand_ins.ts";
import type { Syntax, Uses } from "./syntax.ts";

/** The variables that every expression has. */
export const VARIABLES = ["value", "subject", "headers", "context", "vars"];

export interface Evaluator {
  /** Gives the expression's exact result for a message, or `undefined` if it matched nothing. */
  (msg: MutableMsg): Promise<unknown>;
  /** Whether an integer beyond 2^53 is written in the expression, or is in one of its `$vars`. */
  hasBigIntegers: boolean;
}

/** An expression with no mistakes. */
export interface Checked {
  library: typeof jsonata;
  source: string;
  syntax: Syntax;
  uses: Uses;
  patterns: Patterns;
  /** The values of its `$vars.NAME`. */
  vars: Record<string, unknown>;
}

async function compile(
  { library, source, patterns, vars }: Checked,
  forStandIns: boolean,
): Promise<jsonata.Expression> {
  // `obeyClock` takes these limits over. They hold by themselves should JSONata drop its hook.
  const compiled = library(source, {
    timeout: MAX_MS,
    stack: MAX_DEPTH,
    sequence: MAX_VALUES,
    RegexEngine: regexEngine(patterns),
  });
  obeyClock(compiled);
  const [string] = await builtIns(library, ["string"]);
  const checks = forStandIns
    ? checkForStandIns(compiled, source, string!.implementation)
    : undefined;
  await guardFunctions(compiled, library, checks);
  compiled.assign("vars", vars);
  compiled.assign("eval", undefined);
  compiled.registerFunction("distinct", distinct, "<x:x>");
  // `~> | |` copies with `$clone`, and JSONata's own rounds every fraction to 15 digits.
  compiled.registerFunction("clone", plainCopy, "<(oa)-:o>");
  return compiled;
}

/** The variables with a number for each small bigint, and the large numbers that they hold. */
function readVars(given: Checked["vars"]): { vars: Checked["vars"]; inVars: Numeric[] } {
  const isSmall = (value: unknown): value is bigint => typeof value === "bigint" && !isLarge(value);
  try {
    const vars = mapLarge(given, Number, isSmall) as Checked["vars"];
    return { vars, inVars: [...largeIn(vars)] };
  } catch {
    // A variable may be any object, even one that contains itself.
    return { vars: given, inVars: [] };
  }
}

export async function evaluator(checked: Checked): Promise<Evaluator> {
  const { vars, inVars } = readVars(checked.vars);
  const expression = { ...checked, vars };
  const { syntax, source, uses } = expression;
  const compiled = await compile(expression, false);
  const literals = [...literalsOf(syntax, source).values()];
  const inFile = [...literals, ...inVars];
  const hasBigIntegers = inFile.some((number) => typeof number === "bigint");
  let compiledForStandIns: jsonata.Expression | undefined;

  async function evaluateExactly(exact: unknown, variables: object): Promise<unknown> {
    compiledForStandIns ??= await compile(expression, true);
    const inValue = [...largeIn(exact)];
    const standIns = new StandIns([...inValue, ...inFile]);
    standIns.doubt(inValue, inFile);
    standIns.doubt(inVars, [...inValue, ...literals]);
    const value = standIns.enter(exact);
    const bound: Record<string, unknown> = { ...variables, value, [STAND_INS]: standIns };
    if (inVars.length) bound.vars = standIns.enter(vars);
    for (const literal of literals) bound[variableFor(literal)] = standIns.enter(literal);
    return standIns.leave(plainCopy(await compiledForStandIns.evaluate(value, bound)));
  }

  const readsHeaders = uses.variables.some(({ value }) => value === "headers");
  async function evaluate(msg: MutableMsg): Promise<unknown> {
    throwIfAborted(msg[SCOPE]);
    const value = uses.readsValue ? valueOf(msg) : msg.value;
    const clock = new Clock(msg[SCOPE]);
    const variables = {
      value,
      subject: msg.subject,
      headers: headersOf(msg),
      context: msg.context,
      [CLOCK]: clock,
    };
    try {
      if (hasBigIntegers || (uses.readsValue && digitsOf(msg))) {
        return await evaluateExactly(value, variables);
      }
      return plainCopy(await compiled.evaluate(value, variables));
    } catch (error) {
      throwIfAborted(msg[SCOPE]);
      throw failureOf(error, readsHeaders);
    } finally {
      clock.stop();
    }
  }
  // Messages take turns. Side by side, each would be charged for the time that the others take.
  let previous: Promise<unknown> = Promise.resolve();
  function inTurn(msg: MutableMsg): Promise<unknown> {
    const result = previous.then(() => evaluate(msg));
    previous = result.then(() => {}, () => {});
    return result;
  }
  return Object.assign(inTurn, { hasBigIntegers });
}

/** The first value of each header, found by its name in any letter case. */
function headersOf(msg: MutableMsg): Record<string, string> {
  const headers = peekHeaders(msg);
  let byName: Map<string, string> | undefined;
  function find(name: string | symbol): string | undefined {
    // A search for each name would make `$headers.*` quadratic. Reversed, so that the first wins.
    byName ??= new Map(
      Array.from(headers ?? [], ([key, [first]]) => [key.toLowerCase(), first] as const).reverse(),
    );
    return byName.get(String(name).toLowerCase());
  }
  return new Proxy({}, {
    ownKeys: () => Array.from(headers ?? [], ([name]) => name),
    get: (_, name) => find(name),
    getOwnPropertyDescriptor: (_, name) =>
      find(name) === undefined ? undefined : { configurable: true, enumerable: true },
  });
}

function failureOf(cause: unknown, readsHeaders: boolean): Error {
  if (cause instanceof Rejected) return cause;
  const { code, position } = Object(cause) as Partial<jsonata.JsonataError>;
  // Not `Rejected`: the machine may only have been busy, so another attempt can succeed.
  if (code === "D1012") return new Error(`the expression ran for over ${MAX_MS} ms`, { cause });
  // JSONata's text quotes operands. That of `$error` and `$assert` is the file's own.
  const mayHoldHeader = readsHeaders && code !== "D3137" && code !== "D3141";
  const why = code === "D1011"
    ? `it is more than ${MAX_DEPTH} operations deep`
    : code === "D2014" || code === "D2015"
    ? `it made a list of more than ${MAX_VALUES} items`
    : mayHoldHeader
    ? `JSONata's error ${code ?? "without a code"}, at character ${position ?? 1}`
    : messageOf(cause).slice(0, 300);
  return new Rejected(400, `the expression failed: ${why}`, { cause });
}
