/**
 * Changes a compiled expression so that it can run on {@linkcode StandIns}. Only messages with big
 * integers use such a copy, so the checks cost other messages nothing.
 */

import type jsonata from "jsonata";
import { then } from "../../internal/async/then.ts";
import { bigDigitsOf } from "../big_integers/json_text.ts";
import { isLarge, type Numeric } from "../big_integers/large_numbers.ts";
import type { Implementation, Wrapper } from "./functions.ts";
import type { StandIns } from "./stand_ins.ts";
import type { Syntax } from "./syntax.ts";

/** The variable that holds the stand-ins. No expression can name these, because of the space. */
export const STAND_INS = "the stand-ins";
const OPERAND = "an operand";
const RESULT = "a result";
const COMPARED = "one side";
const AS_TEXT = "as text";

const ARITHMETIC: unknown[] = ["+", "-", "*", "/", "%", ".."];
const COMPARISONS: unknown[] = ["=", "!=", "<", "<=", ">", ">=", "in"];

/** The functions that only move, compare or count what they are given. All others may compute. */
const NEVER_COMPUTE = ("append boolean clone count distinct each exists filter keys lookup map " +
  "max merge min not reduce reverse shuffle sift single sort spread type zip").split(" ");

/** Every node of the tree, once. */
function nodesOf(root: Syntax): Set<Syntax> {
  const nodes = new Set([root]);
  for (const node of nodes) {
    for (const inner of Object.values(node)) {
      if (typeof inner === "object" && inner) nodes.add(inner);
    }
  }
  return nodes;
}

function isArithmetic({ type, value }: Syntax): boolean {
  return (type === "binary" || type === "unary") && ARITHMETIC.includes(value);
}

/** The large numbers that are written in the expression, with a bigint for each big integer. */
export function literalsOf(root: Syntax, source: string): Map<Syntax, Numeric> {
  const nodes = [...nodesOf(root)];
  const operands = new Set(nodes.filter(isArithmetic).flatMap(({ lhs, rhs }) => [lhs, rhs]));
  const literals = new Map<Syntax, Numeric>();
  for (const node of nodes) {
    const { type, value, position } = node;
    if (type !== "number" || !isLarge(value)) continue;
    const [token = ""] = /(?<!\d)\d+(?:\.0+)?$/.exec(source.slice(0, position)) ?? [];
    const digits = Number(token) === Math.abs(Number(value)) && bigDigitsOf(token);
    const exact = digits ? BigInt(value < 0 ? `-${digits}` : digits) : value;
    // As in `wei / 1000000000000000000`: a float holds it, so computing with it loses nothing.
    const isFloat = BigInt(exact) === BigInt(value) || `${exact}` === `${value}`;
    if (!(isFloat && operands.has(node))) literals.set(node, exact);
  }
  return literals;
}

/** The variable that a large literal becomes. */
export function variableFor(literal: Numeric): string {
  return `${typeof literal} ${literal}`;
}

function call(name: string, ...args: Syntax[]): Syntax {
  return { type: "function", procedure: { type: "variable", value: name }, arguments: args };
}

function standInsOf(focus: jsonata.Focus): StandIns {
  return focus.environment.lookup(STAND_INS);
}

/** Makes the operators check for stand-ins, and gives the wrappers that make the functions do so. */
export function checkForStandIns(
  compiled: jsonata.Expression,
  source: string,
  string: Implementation,
): Map<string, Wrapper> {
  const root = compiled.ast() as Syntax;
  const nodes = nodesOf(root);
  const wrappers = new Map<string, Wrapper>();
  for (const { type, value } of nodes) {
    if (type !== "variable" || NEVER_COMPUTE.includes(value as string)) continue;
    wrappers.set(value as string, value === "string" ? writingDigits : refusing(`$${value}`));
  }
  for (const [node, literal] of literalsOf(root, source)) {
    Object.assign(node, { type: "variable", value: variableFor(literal) });
  }
  for (const node of nodes) rewrite(node);

  compiled.registerFunction(OPERAND, function (operand: unknown, operator: string) {
    return standInsOf(this).operand(operand, `"${operator}"`);
  });
  compiled.registerFunction(RESULT, function (result: unknown) {
    return standInsOf(this).result(result);
  });
  compiled.registerFunction(COMPARED, function (operand: unknown) {
    return standInsOf(this).compared(operand);
  });
  compiled.registerFunction(AS_TEXT, writingDigits(string));
  return wrappers;
}

function rewrite(node: Syntax): void {
  const { type, value, position, lhs, rhs, expression } = node;
  if (isArithmetic(node)) {
    const checked = (operand?: Syntax) =>
      operand && call(OPERAND, operand, { type: "string", value });
    const operands = { lhs: checked(lhs), rhs: checked(rhs), expression: checked(expression) };
    Object.assign(node, call(RESULT, { type, value, position, ...operands }));
  } else if (type === "binary" && COMPARISONS.includes(value)) {
    Object.assign(node, { lhs: call(COMPARED, lhs!), rhs: call(COMPARED, rhs!) });
  } else if (type === "binary" && value === "&") {
    Object.assign(node, { lhs: call(AS_TEXT, lhs!), rhs: call(AS_TEXT, rhs!) });
  } else if (type === "template") {
    for (const part of node.parts!) {
      if (typeof part !== "string") part.expression = call(AS_TEXT, part.expression!);
    }
  }
}

/** `$string`, with the digits of each big integer. */
function writingDigits(string: Implementation): Implementation {
  return function (value, ...rest) {
    const text = string.call(this, value, ...rest) as string | undefined;
    return typeof value === "string" || !text ? text : standInsOf(this).withDigits(text);
  };
}

function refusing(name: string): Wrapper {
  return (original) =>
    function (...args) {
      // `$number` gives a number back as it is.
      if (name === "$number" && typeof args[0] === "number") return args[0];
      const standIns = standInsOf(this);
      const operands = args.map((arg) => standIns.operand(arg, name));
      return then(original.apply(this, operands), (result) => standIns.result(result));
    };
}
