// `deno task test:released`: each release's tests and examples, against today's source. Its name
// keeps it out of `deno task test`. `ONLY=<pattern>` chooses among `<commit> <file>`,
// `<commit> types`, `<commit> demo`, `<commit> programs` and `<commit> deploy`.

import assert from "node:assert/strict";
import { output } from "../../scripts/commands.ts";
import { Checkout, PRIVATE_USE, ROOT } from "./checkout.ts";
import { BROKEN, CORRECTED, RELEASES, REPOSITORY_FILES, REPOSITORY_TESTS } from "./exceptions.ts";
import { testPrograms } from "./programs.ts";
import { withoutRepeats } from "./repeats.ts";
import { testRollingDeploy } from "./rolling_deploy.ts";
import { testSharedBucket } from "./shared_bucket.ts";
import { errorOf, type Result, runFile } from "./run_file.ts";
import { BREAKS, UPGRADING } from "./upgrading.ts";

/** Most of the tests wait for a server's timers, so more run at once than there are cores. */
const AT_ONCE = 2 * navigator.hardwareConcurrency;
const SLOW = /chaos|rabbitmq|types$/;
const ONLY = Deno.env.get("ONLY");
const isChosen = (label: string) => RegExp(ONLY ?? "").test(label);

interface Task {
  label: string;
  run(): Promise<Result[]>;
}

/** Writes the code blocks of the release's manual to files, and returns their names. */
function manualOf(checkout: Checkout): string[] {
  const pages = checkout.files.filter((file) => /^(?:README|docs\/.*)\.md$/.test(file));
  return pages.flatMap((page) =>
    [...checkout.read(page).matchAll(/^```(?:ts|typescript)\n([^]*?)^```/gm)].map(
      ([, code], at) => {
        checkout.write(`${page}.${at + 1}.ts`, code);
        return `${page}.${at + 1}.ts`;
      },
    )
  );
}

async function checkTypes(checkout: Checkout, repeated: string[]): Promise<Result[]> {
  const programs = checkout.files.filter((file) =>
    /^(?:tests|examples)\/.*\.ts$/.test(file) && !REPOSITORY_FILES.includes(file) &&
    !repeated.includes(file)
  );
  const results = [];
  programs.push(...manualOf(checkout));
  for (const [config, files] of Map.groupBy(programs, (file) => checkout.configOf(file))) {
    const error = await errorOf(checkout, "check", "-q", "--config", config, ...files);
    results.push({ name: `the ${files.length} programs of ${config} compile`, error });
  }
  return results;
}

async function runDemo(checkout: Checkout): Promise<Result[]> {
  return [{ name: "it runs", error: await errorOf(checkout, "run", "-A", "examples/demo.ts") }];
}

/** What a later release or today's tests repeat is left to them. This edits the checkout. */
function tasksOf(checkout: Checkout, later: Checkout[]): Task[] {
  const { commit, files } = checkout;
  const tests = files.filter((file) =>
    /\.test\.ts$/.test(file) && !REPOSITORY_FILES.includes(file)
  );
  const trees = [ROOT, ...later.map(({ dir }) => dir)];
  const pruned = tests.map((file) => {
    const versions = trees.filter((dir) => checkout.sharesHelpers(file, dir))
      .map((dir) => Deno.readTextFileSync(`${dir}/${file}`));
    const text = checkout.read(file);
    return { file, isRepeated: versions.includes(text), ...withoutRepeats(text, versions) };
  });
  for (const { file, text } of pruned) checkout.write(file, text);
  checkout.cutOffPrivateModules();

  const repeated = pruned.filter(({ isRepeated }) => isRepeated).map(({ file }) => file);
  const toRun = pruned.filter(({ hasTests }) => hasTests).map(({ file }) => file);
  console.log(
    `${commit}: ${toRun.length} of ${tests.length} test files have tests to run; ` +
      "the other tests are in a later release or among today's, byte for byte",
  );
  return [
    { label: `${commit} types`, run: () => checkTypes(checkout, repeated) },
    { label: `${commit} demo`, run: () => runDemo(checkout) },
    ...toRun.map((file) => ({ label: `${commit} ${file}`, run: () => runFile(checkout, file) })),
  ];
}

/** Why the result does not count, if it does not. A test that skips itself does count, and fails. */
function whyLeftOut({ name, skipped, error }: Result): string | undefined {
  if (error?.includes(PRIVATE_USE)) return "it uses a private module";
  if (skipped && REPOSITORY_TESTS.includes(name)) return "it tests the repository";
  if (skipped && CORRECTED.some(({ test }) => test === name)) return "its result was corrected";
  if (skipped && BROKEN.some(({ test }) => test === name)) return "a later release broke it";
}

const outcomes = new Map<Task, Result[]>();

async function work(queue: Iterable<Task>): Promise<void> {
  for (const task of queue) {
    const start = performance.now();
    outcomes.set(task, await task.run());
    console.log(`${task.label} took ${Math.round((performance.now() - start) / 1000)} s`);
  }
}

{
  await using stack = new AsyncDisposableStack();
  const checkouts: Checkout[] = [];
  for (const commit of RELEASES) checkouts.push(await stack.use(new Checkout(commit)).unpack());
  // Oldest first, so that each is compared with later ones that are still unedited.
  const tasks = checkouts.flatMap((checkout, at) => tasksOf(checkout, checkouts.slice(at + 1)));
  // The longest go first, so that none is left to run alone at the end.
  tasks.sort((a, b) => Number(SLOW.test(b.label)) - Number(SLOW.test(a.label)));
  const chosen = tasks.filter(({ label }) => isChosen(label));
  // The released test gives RabbitMQ 30 s to start, which is too little beside other tests.
  const runsAlone = ({ label }: Task) => label.includes("rabbitmq");
  await work(chosen.filter(runsAlone));
  const queue = chosen.filter((task) => !runsAlone(task)).values();
  await Promise.all(Array.from({ length: AT_ONCE }, () => work(queue)));
}

// Each released test is reported as a test here, so that it is counted once, under its own name.
for (const [{ label }, results] of outcomes) {
  for (const result of results) {
    const why = whyLeftOut(result);
    if (why) console.log(`left out, as ${why}: ${label}: ${result.name}`);
    else {
      Deno.test(`${label}: ${result.name}`, () => {
        if (result.error || result.skipped) assert.fail(result.error ?? "it was skipped");
      });
    }
  }
}

for (const commit of RELEASES) {
  if (isChosen(`${commit} programs`)) testPrograms(commit);
  // The first release has no `ordered`.
  if (commit !== RELEASES[0] && isChosen(`${commit} deploy`)) testRollingDeploy(commit);
  if (commit === "427557f" && isChosen(`${commit} bucket`)) testSharedBucket(commit);
}

Deno.test("each corrected result has its note in docs/upgrading.md", () => {
  assert.deepEqual(CORRECTED.filter(({ note }) => !UPGRADING.includes(note)), []);
});

Deno.test("each broken test has its note under a heading that says it breaks", () => {
  assert.deepEqual(BROKEN.filter(({ note }) => !BREAKS.includes(note)), []);
});

if (!ONLY) {
  Deno.test("each test that is named as an exception is in a release", async () => {
    const met = [...outcomes.values()].flat().map(({ name }) => name);
    const named = [...REPOSITORY_TESTS, ...[...CORRECTED, ...BROKEN].map(({ test }) => test)];
    // A test that today's tests repeat has not been met, so its name is looked for in git.
    for (const name of named.filter((name) => !met.includes(name))) {
      const search = ["grep", "-qF", name, ...RELEASES, "--", "*.test.ts"];
      await output("git", search, { cwd: ROOT }).catch(() => assert.fail(`no release has ${name}`));
    }
  });
}
