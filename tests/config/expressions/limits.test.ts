import assert from "node:assert/strict";
import { loadPipeline } from "@msgpipe/msgpipe/config";
import { tap } from "@msgpipe/msgpipe/steps";
import { failureOf, message } from "../../support/basics.ts";
import { made, refuses, rejection, through } from "../support.ts";

Deno.test("a message's text is never evaluated", async () => {
  for (const expression of ["$eval(a)", "a ~> $eval", "$map([a], $eval)"]) {
    await refuses(`steps: [map: '${expression}']`, /\$eval is not allowed/);
  }
  // Defining the name somewhere gets past the check when loading, but not to the function.
  const hidden = "map: '(function($eval) { 1 }; $eval(a))'";
  assert.match(await rejection(hidden, { a: "1 + 1" }), /non-function/);
  assert.equal(await made("map: a", { a: "$eval('1 + 1')" }), "$eval('1 + 1')");
});

Deno.test("an endless loop is stopped, with a failure that may be tried again", async () => {
  const error = await failureOf(through("map: '($f := function() { $f() }; $f())'", 0));
  assert.deepEqual([error.name, error.message], ["Error", "the expression ran for over 2000 ms"]);
});

Deno.test("messages take turns, so that none is charged for the time of another", async () => {
  const notes: number[] = [];
  const note = (n: number) => notes.push(n);
  const pipeline = await loadPipeline(
    "steps: [json, lend, map: '($context.note($$); $context.note($$); 0)']",
    { steps: { lend: () => tap((_, msg) => void (msg.context.note = note)) } },
  );
  await Promise.all(["1", "2", "3"].map((n) => pipeline.transform(message(n))));
  assert.deepEqual(notes, [1, 1, 2, 2, 3, 3]);
});

Deno.test("recursion, lists and results are bounded", async () => {
  const cases: [string, RegExp][] = [
    ["($f := function() { 1 + $f() }; $f())", /more than 20000 operations deep/],
    ["[1..$]", /a list of more than 1000000 items/],
    [`$pad("", $ * 10)`, /must not exceed 1e7/],
    [`$reduce([1..40], function($a, $_) { {"l": $a, "r": $a} }, 0)`, /more than 1000000 values/],
    [`$reduce([1..300], function($a, $_) { {"in": $a} }, 0)`, /nested more than 256 deep/],
    [`$reduce([1..27], function($a, $_) { $a & $a }, "x")`, /more than 67108864 characters/],
  ];
  for (const [expression, text] of cases) {
    assert.match(await rejection(`map: '${expression}'`, 2_000_000), text);
  }
});

Deno.test("a wide object is not taken for a deep one", async () => {
  const rows = Array.from({ length: 1000 }, (_, n) => ({ key: `k${n}`, n }));
  const sums = await made("map: 'rows{key: $sum(n)}'", { rows });
  assert.deepEqual(sums, Object.fromEntries(rows.map(({ key, n }) => [key, n])));
});

Deno.test("a pattern that could take exponential time is a mistake", async () => {
  for (const pattern of ["(a+)+$", "(a|a)*$", "((a?)b){30}", "(?:\\w+\\s?)*$"]) {
    await refuses(`steps: [map: '$contains($, /${pattern}/)']`, /exponential time/);
  }
  for (const pattern of ["^\\d+(,\\d{3})*(\\.\\d+)?$", "(?:1|2)[(+)]*,", "^[0-9,.]+$"]) {
    assert.equal(await made(`map: '$contains($, /${pattern}/)'`, "1,234.5"), true);
  }
});

Deno.test("a pattern that repeats takes text of a bounded length", async () => {
  const long = " ".repeat(20_000) + "x";
  assert.match(await rejection("map: '$contains($, /\\s+$/)'", long), /^413 .*at most 16384/);
  assert.equal(await made("map: '$contains($substring($, -9), /\\s+x/)'", long), true);
  assert.equal(await made("map: '$contains($, /X$/i)'", long), true);
});

Deno.test("$distinct compares by content, and copes with a long list", async () => {
  const l = [1, "1", { a: 1, b: 2 }, { b: 2, a: 1 }, null, 1];
  assert.deepEqual(await made("map: $distinct(l)", { l }), [1, "1", { a: 1, b: 2 }, null]);
  assert.equal(await made("map: $distinct(l.a)", { l }), 1);
  const ids = Array.from({ length: 100_000 }, (_, n) => n);
  assert.equal(await made("map: $count($distinct(ids))", { ids }), 100_000);
});
