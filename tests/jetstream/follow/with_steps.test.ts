import assert from "node:assert/strict";
import type { JsMsg } from "@nats-io/jetstream";
import { Pipeline, Postponed, Rejected } from "@msgpipe/msgpipe";
import { consume, follow, persist, redrive } from "@msgpipe/msgpipe/jetstream";
import * as s from "@msgpipe/msgpipe/steps";
import { until } from "../../support/basics.ts";
import { withStream } from "./with_stream.ts";

for (const again of ["Postponed", "retry"]) {
  Deno.test(`with ${again}, persist stores each output once, though its payload changes`, async () => {
    await using t = await withStream();
    await t.addStream("OUT");
    await t.send(2);
    let runs = 0;
    const deliveries: number[] = [];
    const steps = new Pipeline(
      s.map(() => [`run ${++runs}, first`, `run ${runs}, second`]),
      s.each((parts) => parts, persist(t.nc, "out.a")),
      s.tap((_, msg) => {
        deliveries.push((msg.source as JsMsg).info.deliveryCount);
        if (runs % 3 > 0) throw again === "retry" ? new Error("not yet") : new Postponed(1);
      }),
    );
    const pipeline = again === "retry" ? s.retry(steps, { attempts: 3, backoff: 1 }) : steps;
    await using f = await follow(t.nc, pipeline, { stream: "IN" });
    await f.caughtUp;
    assert.deepEqual(
      (await t.stored("OUT")).map((msg) => msg.json()),
      ["run 1, first", "run 1, second", "run 4, first", "run 4, second"],
    );
    assert.deepEqual(deliveries, again === "retry" ? [1, 1, 1, 1, 1, 1] : [1, 2, 3, 1, 2, 3]);
  });
}

Deno.test("a redriven message is shown again, and the manual's filter leaves it out", async () => {
  await using t = await withStream();
  await t.addStream("DEAD");
  await t.send(1);
  const refuse = s.tap(() => Promise.reject(new Rejected(400, "no")));
  const options = { stream: "IN", consumer: { durable_name: "c" }, deadLetter: "dead.in" };
  const worker = await consume(t.nc, refuse, { ...options, onError() {} });
  await until(() => worker.stats.dead === 1);
  await worker.stop();
  assert.equal((await redrive(t.nc, { stream: "DEAD" })).sent, 1);

  const originals = new Pipeline(s.filter((_, msg) => !msg.headers?.has("Msgpipe-Redrive")));
  await using f = await follow(t.nc, originals, { stream: "IN" });
  await f.caughtUp;
  assert.deepEqual([f.stats.ok, f.stats.dropped], [1, 1]);
});
