import assert from "node:assert/strict";
import { type MutableMsg, Rejected } from "@msgpipe/msgpipe";
import { infoOf } from "@msgpipe/msgpipe/jetstream";
import { tap } from "@msgpipe/msgpipe/steps";
import { never, until } from "../../support/basics.ts";
import { withPartitions } from "../ordered/support.ts";
import { ackWait, withStreams } from "../streams.ts";

const REFUSAL = new Rejected(400, "bad");
const refuseFirst = tap((_, msg) => msg.string() === "a0" && Promise.reject(REFUSAL));

for (const ordered of [false, true]) {
  Deno.test(`onDeadLetter is called once the dead letter is stored, with ordered: ${ordered}`, async () => {
    await using t = await withPartitions(1);
    await t.send("a0 a1");
    const calls: unknown[] = [];
    await using runner = await t.start(refuseFirst, {
      ...!ordered && { consumer: { durable_name: "c" }, ordered: undefined },
      async onDeadLetter(error: unknown, msg: MutableMsg) {
        const stored = await t.texts("DEAD");
        calls.push([error, msg.string(), infoOf(msg)!.streamSequence, stored, runner.stats.ok]);
      },
    });
    await t.settled();
    assert.deepEqual(calls, [[REFUSAL, "a0", 1, ["a0"], 0]]);
  });
}

const FAULTS = {
  throws: [() => assert.fail("a mistake"), /^onDeadLetter failed: a mistake$/],
  rejects: [() => Promise.reject("a mistake"), /^onDeadLetter failed: a mistake$/],
  hangs: [never, /^onDeadLetter ran longer than maxWorkMs, 1000 ms/],
} as const;

for (const [what, [onDeadLetter, report]] of Object.entries(FAULTS)) {
  Deno.test(`an onDeadLetter that ${what} is reported, and the worker goes on`, async () => {
    await using t = await withStreams();
    await t.send("a0", "a1");
    await using runner = await t.start(refuseFirst, { onDeadLetter, maxWorkMs: 1000 });
    await t.settled();
    assert.deepEqual([await t.texts("DEAD"), runner.stats.ok, t.errors.length], [["a0"], 1, 2]);
    assert.match(t.errors[1].message, report);
  });
}

Deno.test("onDeadLetter is not called while the dead letter cannot be stored", async () => {
  await using t = await withStreams();
  let calls = 0;
  await using runner = await t.start(refuseFirst, { onDeadLetter: () => calls++ });
  await t.jsm.streams.delete("DEAD");
  await t.send("a0");
  await until(() => runner.stats.retried > 0);
  assert.equal(calls, 0);
  await t.addStream("DEAD");
  await t.settled();
  assert.equal(calls, 1);
});

Deno.test("a crash in onDeadLetter repeats the call, and not the dead letter", async () => {
  await using t = await withStreams();
  await t.send("a0");
  const nc = await t.open();
  const crash = () => nc.close().then(never);
  const first = await t.start(refuseFirst, { ...ackWait(500), onDeadLetter: crash }, nc);
  await first.done.catch(() => {});
  let calls = 0;
  await using _ = await t.start(refuseFirst, { ...ackWait(500), onDeadLetter: () => calls++ });
  await t.settled();
  assert.deepEqual([calls, await t.texts("DEAD")], [1, ["a0"]]);
});

Deno.test("onDeadLetter hears of a discarded message too, and must be a function", async () => {
  await using t = await withStreams();
  await t.send("a0");
  let calls = 0;
  await using _ = await t.start(refuseFirst, { deadLetter: false, onDeadLetter: () => calls++ });
  await t.settled();
  assert.equal(calls, 1);
  const wrong = { onDeadLetter: "dead.in" as never };
  await assert.rejects(t.start(refuseFirst, wrong), /consume: onDeadLetter must be a function/);
});
