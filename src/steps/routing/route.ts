import type { Incoming } from "../../core/client_types.ts";
import { Rejected } from "../../core/errors.ts";
import { type MutableMsg, scopeOf } from "../../core/mutable_msg.ts";
import { defineWrapper } from "../../internal/define_step.ts";
import { noting } from "../../internal/failure_site.ts";
import { showMade } from "../../internal/headers.ts";
import { requireThat, warn } from "../../internal/options.ts";
import { paramName, type Routed } from "../../internal/patterns.ts";
import { branching } from "../../internal/step_path/branching.ts";
import type { Joined } from "../../internal/step_types.ts";
import { requirePattern } from "../../internal/subjects.ts";
import { show } from "../../internal/text/show.ts";
import { SubjectTree } from "./subject_tree.ts";

/**
 * `R`, which must be a message or a promise of one. As a constraint, this would make the compiler
 * forget the patterns while some routes' results are still unknown.
 * @internal
 */
export type Message<R> = R extends Incoming | Promise<Incoming> ? R : Incoming | Promise<Incoming>;

/**
 * Runs the step of the first pattern that matches the subject. `:name` matches as `*` does, and
 * puts its token in `context.params`. No match is `Rejected` with code 404.
 *
 * @example
 * ```ts
 * import { Pipeline } from "@msgpipe/msgpipe";
 * import { route, setHeader, tap } from "@msgpipe/msgpipe/steps";
 *
 * new Pipeline(route({
 *   "orders.:region.new": tap((_, msg) => console.log(msg.context.params)),
 *   ">": setHeader("Unrouted", "true"),
 * }));
 * ```
 */
export function route<T, R extends Record<string, unknown>, C = unknown>(
  routes: { [Pattern in keyof R]: (msg: MutableMsg<T, Routed<C, Pattern>>) => Message<R[Pattern]> },
): (msg: MutableMsg<T, C>) => Joined<T, R[keyof R]> {
  const children = Object.entries(routes ?? {}).map(([label, step]) => ({ label, step }));
  requireThat(children.length, "route: routes", "an object with one pattern or more", routes);

  const tree = new SubjectTree();
  const params = children.map(({ label }, index) => {
    requirePattern("route: a pattern", label);
    const named = new Map<string, number>();
    const tokens = label.split(".").map((token, position) => {
      const name = paramName(token);
      if (!name) return token;
      requireThat(
        !named.has(name),
        "route: a pattern",
        `free of a second ${token}`,
        label,
      );
      named.set(name, position);
      return "*";
    });
    const earlier = tree.firstToCover(tokens);
    if (earlier !== Infinity) {
      warn(
        `route: ${show(label)} can never match, because ${show(children[earlier].label)} comes ` +
          "first and takes all its subjects; put the narrower pattern first",
      );
    }
    tree.add(tokens, index);
    return [...named];
  });

  // The server delivers a subject with an empty token to nobody.
  const match = (tokens: string[]) => tokens.includes("") ? Infinity : tree.first(tokens);
  const { take, info } = branching(children.map(({ step }) => step));

  return defineWrapper("route", { ...info, flow: "choice" }, children, (plain) => {
    const calls = plain.map((call, i) => noting(call, (site) => site.route ??= children[i].label));
    return (msg) => {
      const tokens = msg.subject.split(".");
      const index = match(tokens);
      if (index === Infinity) throw noRoute(msg);
      let found = { ...msg.context.params as object };
      for (const [name, position] of params[index]) found = { ...found, [name]: tokens[position] };
      msg.context.params = found;
      const asArrived = () => match(scopeOf(msg).source?.subject?.split(".") ?? []);
      return take(msg, index, calls[index], asArrived);
    };
  });
}

function noRoute(msg: MutableMsg): Rejected {
  const { subject } = msg;
  const shown = subject === msg.source?.subject ? show(subject) : showMade(subject, msg);
  return new Rejected(404, `no route for subject ${shown}`);
}
