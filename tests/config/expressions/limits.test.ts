import assert from "node:assert/strict";
import FakeTimers from "@sinonjs/fake-timers";
import type { MutableMsg } from "@msgpipe/msgpipe";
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

Deno.test("only a pattern that may block the process takes text of a bounded length", async () => {
  const long = " ".repeat(20_000) + "x";
  assert.match(await rejection("map: '$contains($, /\\s+(?=y)/)'", long), /^413 .*at most 16384/);
  assert.equal(await made("map: '$contains($substring($, -9), /\\s+(?=x)/)'", long), true);
  assert.equal(await made("map: '$contains($, /\\s+$/)'", long), false);
  assert.equal(await made("map: '$contains($, /X$/i)'", long), true);
});

Deno.test("$distinct compares by content, and copes with a long list", async () => {
  const l = [1, "1", { a: 1, b: 2 }, { b: 2, a: 1 }, null, 1];
  assert.deepEqual(await made("map: $distinct(l)", { l }), [1, "1", { a: 1, b: 2 }, null]);
  assert.equal(await made("map: $distinct(l.a)", { l }), 1);
  const ids = Array.from({ length: 100_000 }, (_, n) => n);
  assert.equal(await made("map: $count($distinct(ids))", { ids }), 100_000);
});

/** Each would run for minutes if nothing stopped it, and passes the clock in another way. */
const ENDLESS: [string, unknown][] = [
  ["($f := function() { $f() }; $f())", 0],
  ["$reduce($, $append)", Array(500_000).fill([1])],
  ["$match($, /a*b|a/)", "a".repeat(200_000)],
];

for (const [expression, value] of ENDLESS) {
  Deno.test(`${expression} lets timers run, so a timeout step ends it`, async () => {
    const ended = Promise.withResolvers<Error>();
    const note = (error: Error) => (ended.resolve(error), Promise.reject(error));
    const inner = await loadPipeline({ steps: [{ map: expression }] });
    const steps = { watched: () => (msg: MutableMsg) => inner.transform(msg).catch(note) };
    const error = await failureOf(through("timeout: { ms: 50, steps: watched }", value, { steps }));
    assert.match(error.message, /timed out/);
    assert.equal(await ended.promise, error);
  });
}

Deno.test("operations that wait out a pause are not taken for depth", async () => {
  // The last key takes long enough for a pause, and then all 25,000 values are started at once.
  const clock = FakeTimers.install({ toFake: ["performance"] });
  try {
    const last = {
      get key() {
        return clock.tick(30), "last";
      },
    };
    const rows = [...Array.from({ length: 24_999 }, (_, n) => ({ key: `k${n}` })), last];
    const steps = { lend: () => tap((_, msg) => void (msg.context.rows = rows)) };
    assert.equal(
      await made("lend, map: '$count($keys($context.rows{key: 1}))'", 0, { steps }),
      25_000,
    );
  } finally {
    clock.uninstall();
  }
});

Deno.test("a list that JSONata has built is never added to afterwards", async () => {
  const rows = [1, 2, 3].map((n) => ({ type: "a", n }));
  const cases: [string, unknown][] = [
    ["rows{type: [$count($append($, 0)), $count($append($, 0)), $count($)]}", { a: [4, 4, 3] }],
    ["($l := $append(1, 2); [$append($l, 3), $append($l, 4), $l])", [1, 2, 3, 1, 2, 4, 1, 2]],
    [`($l := $map([1, 2], $append(?, 0)); $l{"k": $count($)}; $string($l))`, "[[1,0],[2,0]]"],
  ];
  for (const [expression, result] of cases) {
    assert.deepEqual(await made(`map: '${expression}'`, { rows }), result, expression);
  }
});

Deno.test("a search for long text finds what a search for short text does", async () => {
  for (const length of [3, 300]) {
    const part = `${"a".repeat(length)}ba`;
    const value = { text: `aa${part}x${part}${part}a`, part };
    const cases: [string, unknown][] = [
      ["$contains(text, part)", true],
      ["$contains(text, part & part & part)", false],
      ["$substringBefore(text, part)", "aa"],
      [`$substringAfter(text, part & "y")`, value.text],
      [`$substringAfter(text, "x" & part)`, `${part}a`],
      ["$split(text, part)", ["aa", "x", "", "a"]],
      ["$split(text, part, 2)", ["aa", "x"]],
      [`$replace(text, part, "$0", 2)`, `aa$0x$0${part}a`],
      [`$replace(text, part, "", 0)`, value.text],
      ["$substringBefore(?, part)(text)", "aa"],
    ];
    for (const [expression, result] of cases) {
      assert.deepEqual(await made(`map: '${expression}'`, value), result, expression);
    }
  }
});

Deno.test("an argument with which one call would take very long is refused", async () => {
  const deep = JSON.parse(`${"[".repeat(500)}${Array(100_000).fill(0)}${"]".repeat(500)}`);
  const cases: [string, unknown, RegExp][] = [
    ["$formatNumber(1, a)", "0,".repeat(50_000) + "0", /a picture may have 1000 characters/],
    [`$pad("", 1e6, a)`, "x".repeat(400), /width of \$pad, times the length of its filler/],
    ["$string($, true)", deep, /\$string would indent by more than/],
  ];
  for (const [expression, a, text] of cases) {
    assert.match(await rejection(`map: '${expression}'`, { a }), text);
  }
  const pipeline = await loadPipeline(`steps: [json, map: '$formatInteger($, "a")']`);
  await assert.rejects(pipeline.transform(message("1e999")), /needs a finite number/);
});
