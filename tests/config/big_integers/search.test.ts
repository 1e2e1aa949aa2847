import assert from "node:assert/strict";
import { mayHoldBigInteger } from "../../../src/config/big_integers/json_text.ts";
import { ID } from "./support.ts";

const bytesOf = (text: string) => new TextEncoder().encode(text);

Deno.test("the search for big integers reads a long run of digits about once", () => {
  const digits = "1".repeat(8000);
  for (const text of [`"${digits}"`, `0.${digits}`, `"a-${digits}"`, `"a:${digits}"`, digits]) {
    let reads = 0;
    const counted = new Proxy([...bytesOf(text)], {
      get: (bytes, index) => (reads++, Reflect.get(bytes, index)),
    });
    assert.equal(mayHoldBigInteger(counted as never), text === digits);
    assert.ok(reads < 2 * text.length, `${reads} reads for ${text.slice(0, 5)}…`);
  }
});

Deno.test("it finds one at any offset, behind a run of digits of any length", () => {
  for (let length = 0; length < 70; length++) {
    const before = `["${"9".repeat(length)}",`;
    for (const big of ["9007199254740992", "-9007199254740992", ID, "1".repeat(40)]) {
      assert.ok(mayHoldBigInteger(bytesOf(`${before}${big}]`)), before + big);
    }
    assert.ok(!mayHoldBigInteger(bytesOf(`${before}1]`)), before);
  }
});
