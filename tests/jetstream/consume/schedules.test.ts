import assert from "node:assert/strict";
import { Kvm } from "@nats-io/kv";
import { schedule } from "@msgpipe/msgpipe/jetstream";
import { tap } from "@msgpipe/msgpipe/steps";
import { headersOf, message, until } from "../../support/basics.ts";
import { isAtLeast, testSince } from "../../support/nats.ts";
import { type Streams, withStreams } from "../streams.ts";

const later = (t: Streams, key: string, delayMs: number | null) =>
  schedule(t.nc, "later.due", { waitOn: "later.wait", key: () => key, delayMs: () => delayMs })(
    message(key),
  );

for (const isOrdered of [false, true]) {
  const how = isOrdered ? "with ordered" : "without ordered";

  testSince("2.12", `a consumer with no filter runs only what is due, ${how}`, async () => {
    await using t = await withStreams();
    await t.addStream("LATER", { allow_msg_schedules: true });
    const ordered = isOrdered ? { store: await new Kvm(t.nc).create("leases") } : undefined;
    const ran: string[] = [];
    const step = tap((_, msg) => ran.push(`${msg.subject} ${msg.string()}`));
    await later(t, "far", 3_600_000);
    await later(t, "cancelled", null);
    await using _ = await t.start(step, { stream: "LATER", ordered });
    await later(t, "soon", 300);
    await until(() => ran.length);
    assert.deepEqual([ran, t.errors], [["later.due soon"], []]);
  });

  testSince("2.12", `on a work queue it ends, and the schedule stays, ${how}`, async () => {
    await using t = await withStreams();
    await t.addStream("LATER", { allow_msg_schedules: true, retention: "workqueue" });
    const ordered = isOrdered ? { store: await new Kvm(t.nc).create("leases") } : undefined;
    await later(t, "far", 3_600_000);
    const runner = await t.start(tap(() => {}), { stream: "LATER", ordered });
    await assert.rejects(runner.done, { code: "CONSUMER_UNUSABLE", message: /would cancel it/ });
    assert.deepEqual([await t.texts("LATER"), runner.stats.ok], [["far"], 0]);
  });
}

if (!isAtLeast("2.12")) {
  Deno.test("on a server that cannot schedule, Nats-Schedule is a header like any other", async () => {
    await using t = await withStreams();
    await t.js.publish("in.a", "x", { headers: headersOf({ "Nats-Schedule": "@hourly" }) });
    await using runner = await t.start(tap(() => {}));
    await t.settled();
    assert.equal(runner.stats.ok, 1);
  });
}
