/** Finds out from an expression's syntax tree which names, patterns and data it uses. */

/** A node of JSONata's syntax tree. Only what is read here is listed. */
export interface Syntax {
  type?: string;
  value?: unknown;
  /** Where its token ends in the expression's text. */
  position?: number;
  steps?: Syntax[];
  lhs?: Syntax;
  rhs?: Syntax;
  expression?: Syntax;
  procedure?: Syntax;
  /** The text and the embedded expressions of a template. */
  parts?: (string | Syntax)[];
  arguments?: Syntax[];
  /** The variables that `@$name` and `#$name` define. */
  focus?: string;
  index?: string;
}

export interface Uses {
  /** The variables and functions that it uses and does not define. */
  variables: Syntax[];
  /** Each `NAME` of a `$vars.NAME`. */
  vars: Syntax[];
  /** The regular expressions. */
  patterns: Syntax[];
  /** Whether it reads the message's value. */
  readsValue: boolean;
}

/** The parts of a node in which a name means a field of that node's result. */
const RELATIVE = ["stages", "predicate", "group", "pattern", "update", "delete"];

export function usesOf(root: Syntax): Uses {
  const uses: Uses = { variables: [], vars: [], patterns: [], readsValue: false };
  const defined = new Set<unknown>();

  /** `atTop` says that a name here means a field of the message's value. */
  function visit(node: Syntax, atTop: boolean): void {
    const { type = "", value, steps = [] } = node;
    defined.add(node.focus).add(node.index);
    if (type === "bind") defined.add(node.lhs!.value);
    if (type === "lambda") node.arguments!.forEach((parameter) => defined.add(parameter.value));
    if (type === "index") defined.add(value);
    if (type === "regex") uses.patterns.push(node);
    if (type === "variable") {
      if (value === "$" || value === "value" || (value === "" && atTop)) uses.readsValue = true;
      if (value !== "$" && value !== "") uses.variables.push(node);
    }
    if (atTop && ["name", "wildcard", "descendant"].includes(type)) uses.readsValue = true;
    if (steps[0]?.type === "variable" && steps[0].value === "vars" && steps[1]?.type === "name") {
      uses.vars.push(steps[1]);
    }
    for (const [key, inner] of Object.entries(node)) {
      if (typeof inner !== "object" || inner === null) continue;
      if (key === "steps") steps.forEach((step, i) => visit(step, atTop && i === 0));
      else visit(inner, atTop && !RELATIVE.includes(key));
    }
  }

  visit(root, true);
  return { ...uses, variables: uses.variables.filter(({ value }) => !defined.has(value)) };
}
