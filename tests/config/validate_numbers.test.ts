/** Schemas and payloads are text here, because JavaScript would round their numbers. */

import assert from "node:assert/strict";
import { loadPipeline } from "@msgpipe/msgpipe/config";
import { message } from "../support/basics.ts";

const ID = "738529527931269425";
/** The same as `ID`, once both are rounded. */
const NEXT = "738529527931269426";

/** Each schema, a payload that fits, one that does not, and a part of the error for that. */
const CASES = [
  ["type: integer", ID, "1.5", `Expected "integer"`],
  ["items: { type: [string, number] }, maxItems: 1", `[${ID}]`, `[${ID},1]`, "too many items"],
  ["type: string", `"${ID}"`, ID, `type "number" is invalid`],
  [`maximum: ${ID}`, ID, NEXT, `${NEXT} is greater than ${ID}`],
  [`exclusiveMinimum: ${ID}`, NEXT, ID, `${ID} is less than or equal to ${ID}`],
  [`maximum: ${NEXT}, exclusiveMaximum: true`, ID, NEXT, `or equal to ${NEXT}`],
  ["minimum: -9223372036854775808", "-9223372036854775808", "-9223372036854775809", "is less"],
  ["multipleOf: 2", NEXT, ID, `${ID} is not a multiple of 2`],
  ["multipleOf: 2.5", ID, NEXT, "not a multiple of 2.5"],
  ["multipleOf: 0.01", "0.07", "0.075", "not a multiple of 0.01"],
  [`multipleOf: ${ID}`, "0", NEXT, `not a multiple of ${ID}`],
  [`const: ${ID}`, ID, NEXT, `does not match ${ID}`],
  [`enum: [a, { id: [${ID}] }]`, `{"id":[${ID}]}`, `{"id":[${NEXT}]}`, `["a",{"id":[${ID}]}]`],
  ["const: 1e18", "1000000000000000000", "1000000000000000001", "does not match"],
  ["uniqueItems: true", `[[${ID}],[${NEXT}]]`, "[1e18,1000000000000000000]", "Duplicate"],
  ["maxLength: 9223372036854775807, minLength: 1", `"a"`, `""`, "too short"],
];

for (const [schema, good, bad, cause] of CASES) {
  Deno.test(`validate goes by a number's digits for ${schema}`, async () => {
    const pipeline = await loadPipeline(`steps: [json, validate: { ${schema} }]`);
    assert.equal((await pipeline.transform(message(good))).string(), good);
    await assert.rejects(
      pipeline.transform(message(bad)),
      (error: Error) => error.name === "Rejected" && error.message.includes(cause),
    );
  });
}
