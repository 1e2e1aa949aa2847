// Uses the library as it is built.

import { testMsg } from "@msgpipe/msgpipe/testing";
import { pricing } from "./dist/shared_steps.js";

const { value, context } = await pricing.transform(testMsg({ data: `{"qty":3}` }));
console.log(value.toFixed(), context.user.toLowerCase());
// @ts-expect-error: the value is inferred as a number.
value satisfies string;
