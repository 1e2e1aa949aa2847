import assert from "node:assert/strict";
import { failedStep } from "@msgpipe/msgpipe";
import { loadPipeline } from "@msgpipe/msgpipe/config";
import { map } from "@msgpipe/msgpipe/steps";
import { failureOf, message } from "../../support/basics.ts";
import { made, mistakesOf, refuses, rejection, through } from "../support.ts";

Deno.test("map sees the value, the subject, headers in any case, the context and vars", async () => {
  const expression = `[a + $value.a, $subject, $headers.tenant, $headers, $context.params.r,
    $vars.N, $headers.gone]`;
  const steps = `route: { "in.:r": { map: '${expression}' } }`;
  assert.deepEqual(await made(steps, { a: 2 }, { vars: { N: "' & a & '" } }), [
    4,
    "in.eu",
    "acme",
    { Tenant: "acme" },
    "eu",
    "' & a & '",
  ]);
});

Deno.test("map gives plain data, and leaves the value that it was given alone", async () => {
  const given = { l: [{ n: 1 }, { n: 2 }] };
  const steps = `give, map: '{"ns": l.n, "l": ($ ~> |l|{"n": 0}|).l}'`;
  const { value } = await through(steps, 0, { steps: { give: () => map(() => given) } });
  assert.deepEqual(value, { ns: [1, 2], l: [{ n: 0 }, { n: 0 }] });
  assert.deepEqual(given, { l: [{ n: 1 }, { n: 2 }] });
});

Deno.test("a result that is no data, or a failure, refuses the message", async () => {
  const cases: [string, RegExp][] = [
    ["gone", /^400 the expression gave nothing/],
    ["[1 / n]", /^400 the expression gave Infinity/],
    ["$now", /^400 the expression gave a function/],
    ["function() { 1 }", /^400 the expression gave a function/],
    ["s + 1", /^400 the expression failed: The left side .* must evaluate to a number/],
    [`$error("out of stock")`, /^400 the expression failed: out of stock$/],
  ];
  for (const [expression, text] of cases) {
    assert.match(await rejection(`map: '${expression}'`, { n: 0, s: "x" }), text);
  }
  assert.equal(failedStep(await failureOf(through("map: gone", {}))), "map");
});

Deno.test("an expression needs a decoded value only if it reads one", async () => {
  const run = async (steps: string) =>
    await (await loadPipeline(`steps: [${steps}]`)).transform(message("{}"));
  assert.equal((await run("map: $subject")).value, "test");
  await assert.rejects(run("filter: { expression: a = 1 }"), /put json, text or decode first/);
});

Deno.test("an expression is a condition, alone or among others", async () => {
  const [yes, no] = ["{ expression: a = 1 }", "{ expression: a = 2 }"];
  const cases: [string, boolean][] = [
    [yes, true],
    [no, false],
    ["{ expression: gone > 1 }", false],
    [`{ not: ${yes} }`, false],
    [`{ not: ${no} }`, true],
    [`{ all: [${yes}, ${no}] }`, false],
    [`{ all: [${yes}, { field: a, equals: 1 }] }`, true],
    [`{ any: [${no}, ${no}] }`, false],
    [`{ any: [${no}, ${yes}, { expression: $error() }] }`, true],
    ["{ field: a, equals: 2, expression: a = 1 }", false],
  ];
  for (const [condition, holds] of cases) {
    const steps = `when: { if: ${condition}, then: { setSubject: held } }`;
    assert.equal((await through(steps, { a: 1 })).subject === "held", holds, condition);
  }
  assert.equal((await failureOf(through(`filter: ${no}`, { a: 1 }))).name, "Dropped");
  assert.equal(await rejection(`guard: ${no}`, { a: 1 }), "403 forbidden");
  assert.match(await rejection("guard: { expression: a }", { a: "false" }), /not true or false/);
});

Deno.test("a mistake in an expression is reported at its own line", async () => {
  const found = await mistakesOf(`steps:
  - map: a +
  - map: | # a comment
      {
        "a": 1,

        "b": 1 2
      }
  - filter:
      expression: >-
        a = 1 and
        $subjet = "x"
  - map: '''a'' & ''b'' &
      $nope()
      & c'
  - map: { a: b }`);
  assert.deepEqual(found.map((text) => parseInt(text.slice(5))), [2, 7, 12, 14, 16]);
  assert.match(found[1], /steps\[1\]\.map: not valid JSONata: Expected "}", got 2/);
  assert.match(found[2], /did you mean "\$subject"\?/);
  assert.match(found[4], /put it in quotes/);
});

Deno.test("the variables that an expression defines are known", async () => {
  const expression = "($f := function($x) { $x * 2 }; l#$i.($f($) + $i) ~> $append(l@$v.$v))";
  assert.deepEqual(await made(`map: '${expression}'`, { l: [5, 7] }), [10, 15, 5, 7]);
});

Deno.test("a variable is never filled into an expression, and must exist", async () => {
  await refuses('steps: [map: "a > ${MIN}"]', /write \$vars\.MIN/, { vars: { MIN: 1 } });
  await refuses("steps: [map: a > $vars.MIN]", /unknown variable "MIN"/);
  await refuses("steps: [map: $vars]", /write \$vars with a name/);
});

Deno.test("an own step called map outranks the built-in", async () => {
  const steps = { map: ({ by }: { by: number }) => map((n: number) => n * by) };
  assert.equal(await made("map: { by: 3 }", 2, { steps }), 6);
});
