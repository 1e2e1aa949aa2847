import assert from "node:assert/strict";
import { jobsChaos } from "./jobs.ts";
import { checkJobs, RATE } from "./jobs_history.ts";

Deno.test("the five jobs keep their promises through killed workers and server restarts", async () => {
  const result = await jobsChaos({ fault: "restart", messages: 1800, kills: 4, seed: 1 });
  const details = JSON.stringify(result);
  assert.deepEqual(Object.entries(result.wrong).filter(([, count]) => count > 0), [], details);
  assert.ok(result.faultsMidRun > 0, details);
});

Deno.test("the jobs' checker allows a repeat only before its write, and sees a broken limit", () => {
  const wrongly = (...lines: string[]) => checkJobs(lines).repeatedWrongly;
  assert.equal(wrongly("effect 1 7", "killed 1", "effect 2 7"), 0);
  assert.equal(wrongly("effect 1 7", "server down", "server up", "effect 2 7"), 0);
  assert.equal(wrongly("server down", "server up", "effect 1 7", "effect 2 7"), 1);
  assert.equal(wrongly("effect 1 7", "kept 1 7", "killed 1", "effect 2 7"), 1);
  const atPace = (times: number) =>
    checkJobs(Array.from({ length: 1000 }, (_, n) => `passed a ${n * 1000 / RATE.limit / times}`));
  assert.equal(atPace(1).overLimit, 0);
  assert.ok(atPace(2).overLimit > 0);
});
