import assert from "node:assert/strict";
import { withoutRepeats } from "./repeats.ts";

const setUp = "const limit = 1;";
const first = `Deno.test("first", () => {\n  check(limit);\n});`;
const second = `for (const n of [1, 2]) testSince("2.12", "second", () => check(n));`;
const released = [`import { check } from "./check.ts";`, setUp, first, second].join("\n");

Deno.test("a released test is left out only if a later file repeats it and its set-up", () => {
  const kept = (...later: string[]) => {
    const { text, hasTests } = withoutRepeats(released, later);
    assert.equal(text.split("\n").length, released.split("\n").length);
    return hasTests ? ["first", "second"].filter((name) => text.includes(name)) : "none";
  };
  const firstEdited = released.replace("check(limit)", "check(0)");
  const secondEdited = released.replace("[1, 2]", "[1]");
  assert.deepEqual(kept(), ["first", "second"]);
  assert.deepEqual(kept(released), "none");
  assert.deepEqual(kept(`${released}\nDeno.test("third", () => {});`), "none");
  assert.deepEqual(kept(firstEdited), ["first"]);
  assert.deepEqual(kept(secondEdited), ["second"]);
  assert.deepEqual(kept(firstEdited, secondEdited), "none");
  assert.deepEqual(kept(released.replace(setUp, "const limit = 2;")), ["first", "second"]);
});
