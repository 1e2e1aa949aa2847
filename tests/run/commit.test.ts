import assert from "node:assert/strict";
import { Dropped, Pipeline, Postponed, Rejected } from "@msgpipe/msgpipe";
import { run } from "@msgpipe/msgpipe/run";
import { tap } from "@msgpipe/msgpipe/steps";
import { runOf } from "../../src/internal/runner_facts.ts";
import { turn } from "../support/basics.ts";

/** What happens to one item whose step leaves work for the end. Each error is thrown once. */
async function eventsOf(stepErrors: Error[], commitErrors: Error[]) {
  const events: string[] = [];
  const item = {
    data: "",
    ack: () => events.push("ack"),
    nak: () => events.push("nak"),
    reject: () => events.push("reject"),
  };
  const leavesWork = tap((_, msg) => {
    runOf(msg)!.commit = async () => {
      await turn();
      events.push("commit");
      if (commitErrors.length) throw commitErrors.pop();
    };
    if (stepErrors.length) throw stepErrors.pop();
  });
  const runner = run([item], new Pipeline(leavesWork), { onError() {} });
  await runner.done;
  return [events.join(" "), runner.stats.dropped];
}

Deno.test("work left for the end precedes the ack of a success or a drop, and can fail it", async () => {
  const [dropped, down] = [new Dropped("seen"), new Error("down")];
  assert.deepEqual(await eventsOf([], []), ["commit ack", 0]);
  assert.deepEqual(await eventsOf([dropped], []), ["commit ack", 1]);
  assert.deepEqual(await eventsOf([down], []), ["nak", 0]);
  assert.deepEqual(await eventsOf([], [down]), ["commit nak", 0]);
  assert.deepEqual(await eventsOf([dropped], [new Rejected(409, "no")]), ["commit reject", 0]);
  assert.deepEqual(await eventsOf([], [new Postponed(1)]), ["commit commit ack", 0]);
});
