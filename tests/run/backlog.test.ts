import assert from "node:assert/strict";
import { ABANDONED_TASK_WAIT_MS } from "../../src/internal/async/abort.ts";
import { Backlog } from "../../src/run/backlog.ts";
import { Job } from "../../src/run/job.ts";
import { gate, never } from "../support/basics.ts";
import { fakeClock } from "./fake_clock.ts";

const namesOf = (jobs: Job[]) => jobs.map((job) => job.source.subject).join(" ");

/** A backlog alone. `a1` is a job of key `a`, and `-1` one with no key. */
function backlogAlone() {
  const jobSource = { name: "", deferred: 0, heldKeys: 0 };
  const calls = { ready: 0 };
  const backlog = new Backlog(() => calls.ready++);
  const jobs: Record<string, Job> = {};
  function job(name: string, notBefore = 0) {
    const key = name[0] === "-" ? undefined : name[0];
    const made = new Job({ subject: name, data: new Uint8Array() });
    return jobs[name] = Object.assign(made, { key, jobSource, notBefore });
  }
  return {
    backlog,
    jobSource,
    calls,
    jobs,
    job,
    add: (names: string) => names.split(" ").forEach((name) => backlog.add(job(name))),
    /** Takes out all that is ready, as a scheduler does to run it. */
    take: () => namesOf(backlog.ready.remove(() => true)),
  };
}

Deno.test("a key's jobs become ready one at a time, in order, and hold up no other", () => {
  const { backlog, jobs, add, take } = backlogAlone();
  add("a1 a2 -1 b1 a3 -2");
  assert.equal(take(), "a1 -1 b1 -2");
  backlog.release(jobs.a1);
  backlog.release(jobs.b1);
  add("b2 a4");
  assert.equal(take(), "a2 b2");
  backlog.release(jobs.a2);
  assert.equal(take(), "a3");
});

Deno.test("a job that runs again keeps its turn, and its key's jobs count as deferred", () => {
  using clock = fakeClock();
  const { backlog, jobSource, calls, jobs, job, add, take } = backlogAlone();
  add("a1 a2");
  take();
  backlog.addAgain(job("a1'", 100));
  backlog.release(jobs.a1);
  add("a3 b1");
  clock.tick(99);
  assert.deepEqual([take(), jobSource.deferred, backlog.isDeferred(jobs["a1'"])], ["b1", 3, true]);
  clock.tick(1);
  assert.deepEqual([take(), jobSource.deferred, backlog.hasDeferred, calls.ready], [
    "a1'",
    0,
    false,
    1,
  ]);
});

Deno.test("a key is kept for work that was given up, until that ends or for a limited time", async () => {
  using clock = fakeClock();
  const { backlog, jobSource, jobs, add, take } = backlogAlone();
  add("a1 a2 b1 b2");
  take();
  const [work, more] = [gate(), gate()];
  jobs.a1.abandonedTasks = [work.opened];
  jobs.b1.abandonedTasks = [never()];
  backlog.release(jobs.a1);
  backlog.release(jobs.b1);
  await clock.tickAsync(ABANDONED_TASK_WAIT_MS - 1);
  jobs.a1.abandonedTasks.push(more.opened);
  work.open();
  await clock.tickAsync(0);
  assert.deepEqual([take(), jobSource.heldKeys], ["", 2]);
  more.open();
  await clock.tickAsync(0);
  assert.deepEqual([take(), jobSource.heldKeys], ["a2", 1]);
  await clock.tickAsync(1);
  assert.deepEqual([take(), jobSource.heldKeys], ["b2", 0]);
});

Deno.test("a job is removed with all behind it, and a running job keeps its key", () => {
  using clock = fakeClock();
  const { backlog, jobSource, jobs, job, add, take } = backlogAlone();
  add("a1");
  take();
  backlog.add(job("c1", 100));
  add("a2 a3 b1 b2 c2 d1");
  const removed = backlog.remove((one) => [jobs.a2, jobs.b1, jobs.c1].includes(one));
  assert.equal(namesOf(removed), "c1 b1 c2 b2 a2 a3");
  assert.deepEqual([jobSource.deferred, clock.countTimers()], [0, 0]);
  add("a4 b3 c3");
  assert.equal(take(), "d1 b3 c3");
});

Deno.test("clear gives up every job, key and timer", () => {
  using clock = fakeClock();
  const { backlog, jobs, job, add, take } = backlogAlone();
  add("a1 a2");
  take();
  jobs.a1.abandonedTasks = [never()];
  backlog.release(jobs.a1);
  backlog.add(job("-1", 100));
  assert.deepEqual([namesOf(backlog.clear()), clock.countTimers()], ["-1 a2", 0]);
  add("a3");
  assert.equal(take(), "a3");
});
