/** Pipelines for the diagram tests. */

import { type MutableMsg, Pipeline } from "@msgpipe/msgpipe";
import * as s from "@msgpipe/msgpipe/steps";

export const named = (name: string) =>
  Object.defineProperty((msg: MutableMsg) => msg, "name", { value: name });

/** One of each shape. */
export const shapes = new Pipeline(
  s.json(),
  s.route({
    "orders.:region.*": s.retry(s.timeout(new Pipeline(named("price"), named("save")), 500)),
    ">": s.when(() => true, named("audit")),
  }),
  s.gather({
    total: { needs: ["user", "stock"], run: () => 3 },
    user: () => 1,
    stock: () => 2,
  }),
  s.broadcast(named("mail"), new Pipeline()),
  s.retry(new Pipeline()),
);

/** Each name, and how a diagram should show it. */
export const NAMES: [name: string, shown: string][] = [
  ...[
    "end",
    "subgraph x",
    "direction LR",
    "click s1 call alert()",
    "style s1 fill:#f00;",
    `say "hi" 'there'`,
    "a --> b | c [d] {e} (f)",
    "<img src=x onerror=alert(1)> <br> &amp; &#35; #35; #quot;",
    "`code` **bold** _it_ ~~no~~ [link](x)",
    "style: #1; classDef: ",
    "1. first",
    "- item",
    "# title",
    "%%{init: {}}%% %% comment",
    "fa:fa-user",
    "$$x^2$$",
    "www.example.com",
    "back\\slash \\N \\n \\",
    "größe 注文 🍰",
  ].map((name): [string, string] => [name, name]),
  ["two\nlines\r\0\u202e\ud800", "two\\nlines\\u000d\\u0000\\u202e\\ud800"],
];

/** Has the name as a step's, a wrapper's detail and a task's. */
export const awkward = (name: string) =>
  new Pipeline(
    named(name),
    s.recover(named("inner"), named(name) as never),
    s.gather({ [name]: (): number => 1 }),
  );

/** A pattern cannot hold a space, but may hold most else. */
export const PATTERN = `a"|<b>#1;&amp;\\N.*`;
export const awkwardRoute = new Pipeline(s.route({ [PATTERN]: named("inner") }));
