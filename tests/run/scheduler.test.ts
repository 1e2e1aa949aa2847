import assert from "node:assert/strict";
import { type MutableMsg, Postponed } from "@msgpipe/msgpipe";
import { Job } from "../../src/run/job.ts";
import { Scheduler } from "../../src/run/scheduler.ts";
import { gate } from "../support/basics.ts";
import { fakeClock } from "./fake_clock.ts";

const sleep = (ms: number) => new Promise((wake) => setTimeout(wake, ms));

/** A scheduler with nine slots. `events` has the start and the outcome of each run. */
function schedulerAlone(work: () => unknown = () => sleep(100)) {
  const events: string[] = [];
  const note = (what: string) => (job: Job) => void events.push(`${job.source.subject} ${what}`);
  function step(msg: MutableMsg) {
    events.push(`${msg.subject} starts`);
    return Promise.resolve(work()).then(() => msg);
  }
  const scheduler = new Scheduler(step, { concurrency: 9, onError() {} }, {
    ok: note("ok"),
    dropped: note("dropped"),
    failed: note("failed"),
    abandoned: note("abandoned"),
    again: (job) => new Job(job.source),
  });
  function submit(subject: string, before?: () => Promise<unknown>) {
    const job = new Job({ subject, data: new Uint8Array() });
    job.isolation = before && { before, after() {} };
    scheduler.submit(job);
    return job;
  }
  return { scheduler, events, submit };
}

Deno.test("a job that runs alone waits for those before it, and those after it wait for it", async () => {
  using clock = fakeClock();
  const { events, submit } = schedulerAlone();
  submit("a");
  submit("b", () => sleep(10));
  submit("c");
  await clock.runAllAsync();
  assert.equal(events.join(), "a starts,a ok,b starts,b ok,c starts,c ok");
});

Deno.test("a job that is given up has one outcome, and does not start if it has not yet", async () => {
  using clock = fakeClock();
  const { scheduler, events, submit } = schedulerAlone();
  const { open, opened } = gate();
  scheduler.giveUp(submit("a"), new Error("too slow"));
  scheduler.giveUp(submit("b", () => opened), new Error("evicted"));
  open();
  await clock.runAllAsync();
  assert.deepEqual([events.join(), scheduler.stats.inFlight], ["a starts,a failed,b failed", 0]);
});

Deno.test("a step that is postponed at once, for no time, lets the event loop turn", () => {
  using clock = fakeClock();
  let runs = 0;
  const { submit } = schedulerAlone(() => {
    if (++runs < 100) throw new Postponed(0);
  });
  submit("a");
  clock.tick(3);
  assert.equal(runs, 4);
});
