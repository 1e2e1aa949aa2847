import assert from "node:assert/strict";
import { failedStep, Pipeline, Rejected } from "@msgpipe/msgpipe";
import { run } from "@msgpipe/msgpipe/run";
import * as s from "@msgpipe/msgpipe/steps";
import { testConnection } from "@msgpipe/msgpipe/testing";
import { failureOf, message } from "../support/basics.ts";

Deno.test("an item's headers may be a record, and count as having arrived", async () => {
  await using nc = testConnection();
  class Row {
    #acked = false;
    data = "x";
    headers = { Tenant: "a", Via: ["b", "c"], Size: 1, None: undefined, "Nats-Rollup": "all" };
    ack() {
      this.#acked = true;
    }
    get acked() {
      return this.#acked;
    }
  }
  const row = new Row();
  await run([row], new Pipeline(s.requireHeader("tenant"), s.publish(nc, "out"))).done;
  assert.deepEqual([...nc.published[0].headers!], [
    ["Tenant", ["a"]],
    ["Via", ["b", "c"]],
    ["Size", ["1"]],
  ]);
  assert.equal(row.acked, true);
});

Deno.test("an item with a bad header fails alone, and its error names the header", async () => {
  const errors: unknown[] = [];
  const items = [{ data: "x", headers: { Key: "secret\n" } }, { data: "y", headers: { Key: "1" } }];
  const runner = run(items, s.text(), { onError: (error) => errors.push(`${error}`) });
  await runner.done;
  assert.deepEqual(errors, ["TypeError: run: header Key must be text with no line break"]);
  assert.equal(runner.stats.ok, 1);
});

Deno.test("a failure of provide names its entry, unless a step inside has failed", async () => {
  const inner = new Pipeline(s.guard(() => false));
  const cases: [fn: () => unknown, step: string][] = [
    [() => assert.fail(), "provide user"],
    [() => Promise.reject(new Rejected(401, "who?")), "provide user"],
    [() => inner.transform(message()), "guard"],
  ];
  for (const [fn, step] of cases) {
    const error = await failureOf(new Pipeline(s.provide("user", fn)).transform(message()));
    assert.equal(failedStep(error), step);
  }
});
