// `deno task test:released`: each release's tests and examples, against today's source. Its name
// keeps it out of `deno task test`. `ONLY=<pattern>` chooses among `<commit> <file>`, `<commit> types`
// and `<commit> demo`.

import assert from "node:assert/strict";
import { Checkout, PRIVATE_USE, ROOT } from "./checkout.ts";
import { CORRECTED, RELEASES, REPOSITORY_FILES, REPOSITORY_TESTS } from "./exceptions.ts";
import "./rolling_deploy.ts";
import { errorOf, type Result, runFile } from "./run_file.ts";

/** Most of the tests wait for a server's timers, so more run at once than there are cores. */
const AT_ONCE = 2 * navigator.hardwareConcurrency;
const SLOW = /chaos|rabbitmq|types$/;
const ONLY = Deno.env.get("ONLY");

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

async function checkTypes(checkout: Checkout): Promise<Result[]> {
  const programs = checkout.files.filter((file) =>
    /^(?:tests|examples)\/.*\.ts$/.test(file) && !REPOSITORY_FILES.includes(file)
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

function tasksOf(checkout: Checkout): Task[] {
  const { commit, files } = checkout;
  const tests = files.filter((file) =>
    /\.test\.ts$/.test(file) && !REPOSITORY_FILES.includes(file)
  );
  const changed = tests.filter((file) => !checkout.isUnchanged(file));
  console.log(
    `${commit}: ${changed.length} of ${tests.length} test files are run; ` +
      "the others are among today's tests, byte for byte",
  );
  checkout.cutOffPrivateModules();
  return [
    { label: `${commit} types`, run: () => checkTypes(checkout) },
    { label: `${commit} demo`, run: () => runDemo(checkout) },
    ...changed.map((file) => ({ label: `${commit} ${file}`, run: () => runFile(checkout, file) })),
  ];
}

/** Why the result does not count, if it does not. A test that skips itself does count, and fails. */
function whyLeftOut({ name, skipped, error }: Result): string | undefined {
  if (error?.includes(PRIVATE_USE)) return "it uses a private module";
  if (skipped && REPOSITORY_TESTS.includes(name)) return "it tests the repository";
  if (skipped && CORRECTED.some(({ test }) => test === name)) return "its result was corrected";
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
  await using checkouts = new AsyncDisposableStack();
  const tasks: Task[] = [];
  for (const commit of RELEASES) {
    tasks.push(...tasksOf(await checkouts.use(new Checkout(commit)).unpack()));
  }
  // The longest go first, so that none is left to run alone at the end.
  tasks.sort((a, b) => Number(SLOW.test(b.label)) - Number(SLOW.test(a.label)));
  const chosen = tasks.filter(({ label }) => RegExp(ONLY ?? "").test(label));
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

Deno.test("each corrected result has its note in docs/upgrading.md", () => {
  const page = Deno.readTextFileSync(`${ROOT}docs/upgrading.md`).replace(/\s+/g, " ");
  assert.deepEqual(CORRECTED.filter(({ note }) => !page.includes(note)), []);
});

if (!ONLY) {
  Deno.test("each test that is named as an exception is in a release", () => {
    const met = [...outcomes.values()].flat().map(({ name }) => name);
    const named = [...REPOSITORY_TESTS, ...CORRECTED.map(({ test }) => test)];
    assert.deepEqual(named.filter((name) => !met.includes(name)), []);
  });
}
