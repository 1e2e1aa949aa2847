import assert from "node:assert/strict";
import * as fc from "fast-check";
import { deliveryId } from "../../src/jetstream/persist/output_id.ts";
import { readAckSubject } from "../../src/jetstream/stored_msg.ts";

const count = fc.integer({ min: 1, max: 2 ** 40 });
/** Any time that the server can give, the years around now, and times with zeros in the middle. */
const nanos = fc.oneof(
  fc.bigInt({ min: 0n, max: 2n ** 63n - 1n }),
  fc.bigInt({ min: 15n * 10n ** 17n, max: 25n * 10n ** 17n }),
  fc.bigInt({ min: 0n, max: 10n ** 7n }).map((rest) => 18n * 10n ** 17n + rest),
);
const forms = [
  { before: "", after: "", domain: "", account_hash: "" },
  { before: "hub.HASH.", after: "", domain: "hub", account_hash: "HASH" },
  { before: "_.HASH.", after: ".token", domain: "", account_hash: "HASH" },
];

// Output ids are stored, so a time that is rounded in another way would duplicate outputs.
Deno.test("an ack subject's numbers, and the id made of them, are those that Number gives", () => {
  const numbers = fc.tuple(count, count, count, nanos, fc.nat());
  const property = fc.property(fc.constantFrom(...forms), numbers, (form, numbers) => {
    const { before, after, ...names } = form;
    const [deliveryCount, streamSequence, deliverySequence, time, pending] = numbers;
    const info = readAckSubject(`$JS.ACK.${before}IN.c.${numbers.join(".")}${after}`);
    const timestampNanos = Number(`${time}`);
    assert.deepEqual(info, {
      ...names,
      stream: "IN",
      consumer: "c",
      redelivered: deliveryCount > 1,
      ...{ deliveryCount, streamSequence, deliverySequence, timestampNanos, pending },
    });
    assert.equal(deliveryId(info), `IN.c.${streamSequence}.${Math.floor(timestampNanos / 1000)}`);
  });
  fc.assert(property, { seed: 1, numRuns: 5000 });
});

Deno.test("each message has an info of its own", () => {
  const first = readAckSubject("$JS.ACK.IN.c.1.1.1.1800000000000000000.1");
  readAckSubject("$JS.ACK.IN.c.2.2.2.1900000000000000000.0");
  assert.deepEqual([first.streamSequence, first.timestampNanos], [1, 18e17]);
});
