import assert from "node:assert/strict";
import { ID, NEXT, outcome } from "./support.ts";

const ROWS = `[{"k":${NEXT}},{"k":5},{"k":-${ID}},{"k":${ID}},{"k":-${NEXT}}]`;
const PAYLOAD = `{"id":${ID},"next":${NEXT},"same":${ID},"qty":2,"float":1e20,"rows":${ROWS}}`;

const mapped = (expression: string, payload = PAYLOAD) =>
  outcome(`map: ${JSON.stringify(expression)}`, payload);

Deno.test("an expression copies, compares, sorts and prints big integers by their digits", async () => {
  const sorted = `[-${NEXT},-${ID},5,${ID},${NEXT}]`;
  const cases = {
    "qty * 250": "500",
    "float / 1e19 + $sum([qty, 1])": "13",
    '{ "a": next, "b": [id], "c": -qty }': `{"a":${NEXT},"b":[${ID}],"c":-2}`,
    "$value.next": NEXT,
    '$ ~> |$|{ "qty": qty + 1 }, ["rows", "float", "same"]|': `{"id":${ID},"next":${NEXT},"qty":3}`,
    "[id = next, id = same, id != next, id < next, id >= next, id > 0, id < float]":
      "[false,true,true,true,false,true,true]",
    [`[id = ${ID}, id = ${NEXT}, id > 738529527931269424, id in [${NEXT}], -${ID} in rows.k]`]:
      "[true,false,true,false,true]",
    [`rows[k = ${NEXT}]`]: `{"k":${NEXT}}`,
    "rows^(k).k": sorted,
    "$sort(rows.k)": sorted,
    "[$max(rows.k), $min(rows.k)]": `[${NEXT},-${NEXT}]`,
    "$distinct([id, next, same])": `[${ID},${NEXT}]`,
    '[id ? "yes" : "no", $type(id), $count(id), $exists(id)]': '["yes","number",1,true]',
    "$map([id, next], function($v) { $v })": `[${ID},${NEXT}]`,
    "$number(next)": NEXT,
    '"no. " & next & nothing & qty': `"no. ${NEXT}2"`,
    "«no. {next}»": `"no. ${NEXT}"`,
    "[$string(next), next ~> $string(), next.$string()]": `["${NEXT}","${NEXT}","${NEXT}"]`,
    "$map([id, next], function($v) { $string($v) })": `["${ID}","${NEXT}"]`,
    "$string(rows[0])": JSON.stringify(`{"k":${NEXT}}`),
    '$string("738529527931269400")': '"738529527931269400"',
    "rows[k > 5]{ $string(k): k }": `{"${NEXT}":${NEXT},"${ID}":${ID}}`,
    "$substring(?, 0, 2)($string(id))": '"73"',
  };
  for (const [expression, right] of Object.entries(cases)) {
    assert.equal(await mapped(expression), right, expression);
  }
  assert.equal(await outcome(`filter: { expression: "id = ${NEXT}" }`, PAYLOAD), "dropped");
});

Deno.test("an expression that computes with a big integer refuses the message", async () => {
  const expressions = [
    ...["id + 1", "1 - id", "id * 1", "id / 2", "id % 2", "-id", "[id..id]", "(id + 0) > 0"],
    ...["$sum(rows.k)", "$average([id])", "$round(id)", "$abs(id)", "id.$floor()", "id ~> $sqrt"],
    ...['$formatNumber(id, "0")', "$formatBase(id, 16)", "$fromMillis(id)", "$power(?, 1)(id)"],
    ...["$map([id], $ceil)", "($sum := $sum([id]); $sum)", "function($n) { $n + 1 }(id)"],
    ...["rows[k + 1 > 0]", `${ID} + qty`],
  ];
  for (const expression of expressions) {
    assert.match(
      await mapped(expression),
      /^400 the expression failed: \S+ would round -?73852952793126942[56], which is beyond/,
      expression,
    );
  }
  assert.match(await outcome(`filter: { expression: "id % 2 = 0" }`, PAYLOAD), /^400 /);
});

Deno.test("an expression keeps the digits of what is written in it, or read from text", async () => {
  assert.equal(await mapped(`[${ID}, -${NEXT}, 1e21]`, "{}"), `[${ID},-${NEXT},1e+21]`);
  assert.equal(await mapped("a / 1000000000000000000", `{"a":5}`), "5e-18");
  assert.equal(await mapped("$number(a)", `{"a":"1000000000000000000"}`), "1000000000000000000");
  for (const expression of ["$number(a)", `$parseInteger(a, "0")`]) {
    assert.match(await mapped(expression, `{"a":"${ID}"}`), /^400 .*would be rounded/);
  }
});

Deno.test("a computed float stays itself beside an integer that rounds to it", async () => {
  const times = `{"ms":1700000000123,"ns":1700000000123000000}`;
  assert.equal(await mapped(`{"ns": ms*1000000}`, times), `{"ns":1700000000123000000}`);
  assert.equal(await mapped("ms*1000000 = ns", times), "true");
  assert.equal(
    await mapped("[eth*1e18, eth*1e18/4, eth*1e18 <= max]", `{"eth":2,"max":2000000000000000000}`),
    "[2000000000000000000,500000000000000000,true]",
  );
  const near = "(738529527931269 * 1000 + 200 * qty)";
  assert.equal(
    await mapped(`[${near}, id, next, "" & ${near}]`),
    `[738529527931269400,${ID},${NEXT},"738529527931269400"]`,
  );
  assert.match(await mapped(`${near} = id`), /^400 .*cannot be compared with/);
});

Deno.test("the refusal to compute says what to write, and that works on integers and text", async () => {
  const fix = /^400 .*\$number\(x & "e0"\).*\$number\(\$substring\(\$string\(x\), 0, 13\)\)$/;
  for (const quote of ["", '"']) {
    const payload =
      `{"ns":${quote}1700000000123456789${quote},"wei":${quote}1500000000000000001${quote}}`;
    assert.match(await mapped("$number(wei) / 1e18", payload), fix);
    assert.equal(await mapped(`$number(wei & "e0") / 1e18`, payload), "1.5");
    assert.equal(
      await mapped("$fromMillis($number($substring($string(ns), 0, 13)))", payload),
      '"2023-11-14T22:13:20.123Z"',
    );
  }
});

Deno.test("$number refuses to round hexadecimal, octal and binary text", async () => {
  for (const [prefix, radix] of [["0x", 16], ["0o", 8], ["0b", 2]] as const) {
    const text = prefix + BigInt(ID).toString(radix);
    assert.match(await mapped(`$number("${text}")`, "{}"), /^400 .*would be rounded/);
  }
  assert.equal(await mapped(`$number("0x00000000000000ff")`, "{}"), "255");
});

Deno.test("a bigint in vars is compared by its digits, and a number takes no digits", async () => {
  const loop: Record<string, unknown> = { qty: 2 };
  loop.self = loop;
  const vars = { ID: BigInt(ID), LIST: [2n, BigInt(NEXT)], FLOAT: Number(ID), LOOP: loop };
  const withVars = (expression: string) => outcome(`map: '${expression}'`, PAYLOAD, { vars });
  const cases = {
    "[id = $vars.ID, id != $vars.ID, next = $vars.ID, next > $vars.ID]": "[true,false,false,true]",
    "[id in $vars.LIST, next in $vars.LIST, qty in $vars.LIST]": "[false,true,true]",
    "[$vars.ID, $string($vars.ID)]": `[${ID},"${ID}"]`,
    "[$vars.FLOAT, id]": `[738529527931269400,${ID}]`,
    "qty = $vars.LOOP.self.qty": "true",
  };
  for (const [expression, right] of Object.entries(cases)) {
    assert.equal(await withVars(expression), right, expression);
  }
  assert.match(await withVars("id = $vars.FLOAT"), /^400 .*read as a float/);
  assert.match(await withVars("$vars.ID + 1"), /^400 .*would round/);
  assert.equal(await outcome('filter: { field: id, equals: "${ID}" }', PAYLOAD, { vars }), PAYLOAD);
});
