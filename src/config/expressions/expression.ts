/** Reads a JSONata expression, and reports its mistakes at their lines. */

import type jsonata from "jsonata";
import { messageOf } from "../../internal/text/show.ts";
import { repeatsAChoice } from "../patterns/backtracking.ts";
import { parsePattern } from "../patterns/syntax.ts";
import { unknownName } from "../reading/mistakes.ts";
import { lookUp, written } from "../reading/scalars.ts";
import { into, type Loading, type Shape } from "../reading/shape.ts";
import type { Node } from "../reading/tree.ts";
import { type Evaluator, evaluator, VARIABLES } from "./evaluator.ts";
import { loadJsonata } from "./library.ts";
import { type Syntax, type Uses, usesOf } from "./syntax.ts";

/** The expression's text, exactly as written. */
const source: Shape<string> = {
  schema: written.schema,
  read: (node, loading) =>
    typeof node.value === "object"
      ? loading.mistakes.add(node, "must be an expression, as text; put it in quotes, or below a |")
      : written.read(node, loading),
};

export const expression: Shape<Evaluator> = into(source, async (text, loading, node) => {
  // Filling a variable in would let its text become part of the expression.
  const variable = /\$\{([A-Za-z_]\w*)\}/.exec(text);
  if (variable) {
    const message = `${variable[0]} is not filled in inside an expression; ` +
      `write $vars.${variable[1]}, outside any quotes`;
    return loading.mistakes.add(at(node, variable.index + 1), message);
  }
  const library = await loadJsonata();
  let syntax;
  try {
    syntax = library(text).ast() as Syntax;
  } catch (error) {
    const { position } = error as jsonata.JsonataError;
    return loading.mistakes.add(at(node, position), `not valid JSONata: ${messageOf(error)}`);
  }
  const uses = usesOf(syntax);
  await check(uses, library, loading, node);
  const vars = uses.vars.map((
    { value, position },
  ) => [value, lookUp(`\${${value}}`, at(node, position), loading)]);
  if (uses.readsValue) loading.valueFlow.needsValue();
  const { patterns } = loading;
  return evaluator({
    library,
    source: text,
    syntax,
    uses,
    patterns,
    vars: Object.fromEntries(vars),
  });
});

/** The node, with the line of the token that ends at `position` of its text. */
function at(node: Node, position = 0): Node {
  return { ...node, line: node.lineAt?.(position - 1) ?? node.line };
}

async function check(uses: Uses, library: typeof jsonata, loading: Loading, node: Node) {
  const add = ({ position }: Syntax, text: string) =>
    loading.mistakes.add(at(node, position), text);
  for (const used of uses.variables) {
    const name = `$${used.value}`;
    if (name === "$eval") add(used, "$eval is not allowed, because it could run a message's text");
    else if (!VARIABLES.includes(name.slice(1)) && !await library(name).evaluate(undefined)) {
      add(used, unknownName("function or variable", name, VARIABLES.map((known) => `$${known}`)));
    }
  }
  const mentions = uses.variables.filter(({ value }) => value === "vars");
  if (mentions.length > uses.vars.length) add(mentions[0], "write $vars with a name: $vars.NAME");
  for (const pattern of uses.patterns) {
    const regexp = pattern.value as RegExp;
    // RE2 would be safe, but it keeps what such a group captured earlier, and JavaScript does not.
    if (repeatsAChoice(parsePattern(regexp))) {
      add(
        pattern,
        `/${regexp.source}/ repeats a group that holds *, +, ?, | or {n,m}, ` +
          "which can take exponential time; repeat a class instead, as in [a-z.]+",
      );
    } else await loading.patterns.add(regexp, at(node, pattern.position), true);
  }
}
