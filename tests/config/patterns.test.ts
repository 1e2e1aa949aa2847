import assert from "node:assert/strict";
import * as fc from "fast-check";
import { RE2JS } from "re2js";
import { output } from "../../scripts/commands.ts";
import { checkPipeline } from "../../src/config/load.ts";
import { backtracksLittle, repeatsAChoice } from "../../src/config/patterns/backtracking.ts";
import { Re2Pattern, unsupportedIn } from "../../src/config/patterns/re2.ts";
import { parsePattern } from "../../src/config/patterns/syntax.ts";
import { made } from "./support.ts";

Deno.test("only a pattern that cannot backtrack far is left to JavaScript", () => {
  const isLeft = (regexp: RegExp) => backtracksLittle(parsePattern(regexp), regexp.multiline);
  const left = [
    /^[A-Z]{3}$/,
    /^ord-\d+$/,
    /^\d{5}(-\d{4})?$/,
    /\s+/,
    /a|(b+)/,
    /^(?=.*\d)(?!.*x).{8,}$/,
  ];
  const notLeft = [
    /\s+$/,
    /^a*a*$/,
    /^a*$/m,
    /^a|b*c/,
    /^(a+)+$/,
    /^(a?){30}$/,
    /(?=a*)/,
    /^a*(?=a*b)/,
    /(a+)\1/,
  ];
  assert.deepEqual([...left, ...notLeft].filter(isLeft), left);
});

/** What RE2 and JavaScript read in different ways, among some that they do not. */
const PIECES = String.raw`a a b A k s é 😀 . \s \S \w \W \d [Aa] [^a] [^] [] [^\n] \n \r \x61 \cJ \0
  \ud83d \ude00 \u{1F600} \p{L} \P{Lu} [[:alpha:]] \z \A \Q { [\b] ^ $ \b \B`.split(/\s+/);
const CHARACTERS = [..."aaabbAkKsſ\u212aéÉλ1_ \n\r\u2028\u00a0\v😀{]z\0", "\ud83d", "\ude00"];

const source = fc.memo((depth): fc.Arbitrary<string> => {
  const piece = fc.constantFrom(...PIECES);
  const group = () => fc.tuple(fc.constantFrom("(", "(?:"), source()).map((p) => `${p.join("")})`);
  const count = fc.constantFrom("", "", "", "*", "+", "?", "*?", "??", "{2}", "{1,2}");
  const term = fc.tuple(depth > 1 ? fc.oneof(piece, piece, group()) : piece, count);
  const terms = fc.array(term, { maxLength: 3 }).map((all) => all.flat().join(""));
  return fc.array(terms, { minLength: 1, maxLength: 2 }).map((all) => all.join("|"));
});
const text = fc.array(fc.constantFrom(...CHARACTERS), { maxLength: 8 }).map((all) => all.join(""));

Deno.test("on RE2, any pattern finds what it finds in JavaScript", () => {
  const flags = fc.constantFrom("u", "g", "gi", "gm");
  const texts = fc.array(text, { minLength: 8, maxLength: 8 });
  fc.assert(
    fc.property(source(3), flags, texts, fc.nat(2), (source, flags, texts, from) => {
      let regexp: RegExp;
      try {
        regexp = new RegExp(source, flags);
      } catch {
        return fc.pre(false);
      }
      const [pattern, captures] = [parsePattern(regexp), flags !== "u"];
      fc.pre(!unsupportedIn(regexp, pattern, captures) && !(captures && repeatsAChoice(pattern)));
      const onRe2 = new Re2Pattern(RE2JS, regexp, pattern);
      for (const text of texts) {
        regexp.lastIndex = from;
        if (captures) {
          const [found, wanted] = [onRe2.searchIn(text)(from), regexp.exec(text)];
          assert.deepEqual(found && [found.index, ...found], wanted && [wanted.index, ...wanted]);
        } else assert.equal(onRe2.test(text), regexp.test(text));
      }
    }),
    { seed: 20_240_131, numRuns: 1500 },
  );
});

Deno.test("each of JSONata's ways to a pattern gets its answer on long prose", async () => {
  const address = "/(.*) (.*), (.*) (\\d{5})/";
  const prose = "Leave it, if you can, by the door. ".repeat(1000);
  const ways = [
    `$exists($match($, ${address}))`,
    `$contains($, ${address})`,
    `$replace($, ${address}, "") != $`,
    `$count($split($, ${address})) > 1`,
    `$exists($ ~> ${address})`,
    `($find := ${address}; $exists($find($)))`,
  ];
  for (const way of ways) {
    assert.equal(await made(`map: '${way}'`, prose), false, way);
    assert.equal(await made(`map: '${way}'`, "Zoë Li, Köln 50667"), true, way);
  }
  const found = await made(`map: '$match($, /(\\S+)\\s+(x)?😀/)'`, "é\u00a0😀, ü x😀");
  assert.deepEqual(found, [
    { match: "é\u00a0😀", index: 0, groups: ["é", null] },
    { match: "ü x😀", index: 6, groups: ["ü", "x"] },
  ]);
});

/** A step, what its warning names, and a value that passes it. */
const BEYOND_RE2: [string, RegExp, string][] = [
  ["validate: { pattern: '(?=.*\\d).*[a-z]' }", /the lookaround \(\?=…\)/, "a1"],
  ["validate: { pattern: '(a+)\\1' }", /the backreference or escape \\1/, "aa"],
  ["validate: { pattern: 'a{1,2000}b' }", /counts above 1000/, "ab"],
  ["guard: { expression: '$contains($, /(a*)?b/)' }", /an optional group that can match/, "b"],
  [
    "guard: { expression: '$contains($, /^a*\\r$/m)' }",
    /\\r, which tells line breaks apart/,
    "a\r",
  ],
];

Deno.test("a pattern that RE2 cannot take is warned of at its line, and still works", async () => {
  for (const [step, unsupported, value] of BEYOND_RE2) {
    const { warnings } = await checkPipeline(`steps:\n  - json\n  - ${step}`);
    assert.deepEqual(warnings.map(({ line }) => line), [3], step);
    assert.match(warnings[0].message, /may block the process on some text; rewrite it/);
    assert.match(warnings[0].message, unsupported);
    assert.equal(await made(step, value), value);
  }
  const safe = "steps: [json, validate: { pattern: '^(a+)+$', not: { pattern: '^(?!a)' } }]";
  assert.deepEqual((await checkPipeline(safe)).warnings, []);
});

Deno.test("without re2js a file works, and the command warns of the patterns that need it", async () => {
  const root = new URL("../../", import.meta.url);
  const { imports } = JSON.parse(await Deno.readTextFile(new URL("deno.json", root)));
  const dir = await Deno.makeTempDir();
  try {
    const files = {
      "deno.json": JSON.stringify({ imports: { ...imports, re2js: undefined }, lock: false }),
      "sample.json": `"Al Bo"`,
      "names.yaml": `steps:
        - json
        - validate: { pattern: "^[A-Z]" }
        - validate: { pattern: "^([A-Za-z]+ ?)*$" }
        - map: $replace($, /(.*) (.*)/, "$2 $1")`,
    };
    for (const [name, text] of Object.entries(files)) {
      Deno.writeTextFileSync(`${dir}/${name}`, text);
    }
    const run = ["run", "-A", "--config", "deno.json", `${new URL("cli/main.ts", root)}`];
    const args = [...run, "check", "names.yaml", "--input", "sample.json"];
    const printed = await output(Deno.execPath(), args, { cwd: dir });
    const warned = printed.matchAll(/^names.yaml:(\d): warning: .*install the package "re2js"/gm);
    assert.deepEqual([...warned].map(([, line]) => line), ["4", "5"]);
    assert.match(printed, /Bo Al/);
  } finally {
    await Deno.remove(dir, { recursive: true });
  }
});
