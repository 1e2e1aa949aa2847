// The tarball's linters, and the workflows. Nothing here publishes.

import assert from "node:assert/strict";
import { chmodSync } from "node:fs";
import { parse } from "yaml";
import manifest from "../../package.json" with { type: "json" };
import { IN_CI } from "../../scripts/browsers.ts";
import { output } from "../../scripts/commands.ts";
import { fromCondaForge, HAS_MICROMAMBA } from "../../scripts/conda.ts";
import { test } from "./side_by_side.ts";
import { project, ROOT, tarball } from "./support.ts";

test("publint and attw find nothing", async () => {
  const linters = project("linters");
  await linters.install("publint@0.3", "@arethetypeswrong/cli@0.18");
  await linters.sh(`npx publint run ${await tarball()} --strict`);
  // This rule says that `require` finds an ES module. That is meant: Node loads it from 20.19 on,
  // as the CommonJS project shows, and a second build would put two copies of our classes in a program.
  await linters.sh(`npx attw ${await tarball()} --ignore-rules cjs-resolves-to-esm`);
});

test("actionlint finds nothing in the workflows", async () => {
  assert.ok(HAS_MICROMAMBA, "actionlint comes from conda-forge: install micromamba");
  await output(await fromCondaForge("actionlint=1.7", "actionlint"), [], { cwd: ROOT });
}, { ignore: !HAS_MICROMAMBA && !IN_CI });

test("the release workflow publishes to both registries, or to neither", async (t) => {
  const { dir, copy, read, sh, write } = project("release", { type: null });
  copy("projects/release");
  for (const name of ["npm", "npx"]) chmodSync(`${dir}/bin/${name}`, 0o755);
  await tarball();
  await sh("git clone ../msgpipe checkout; mkdir temp");

  const workflow = parse(read("checkout/.github/workflows/release.yml"));
  const steps: { name: string; run?: string }[] = workflow.jobs.publish.steps;
  const runner = {
    GITHUB_REF_NAME: `v${manifest.version}`,
    GITHUB_SERVER_URL: "https://github.example",
    GITHUB_REPOSITORY: "owner/name",
    GITHUB_ENV: `${dir}/variables`,
    RUNNER_TEMP: `${dir}/temp`,
    REAL_NPM: (await sh("command -v npm")).trim(),
    CALLS: `${dir}/calls`,
  };

  /** Runs the job's steps as GitHub does, up to the first that fails. Returns the registries' log. */
  async function release(variables: Record<string, string> = {}): Promise<string[]> {
    write("variables", "");
    write("calls", "");
    for (const { run } of steps.filter(({ run }) => run)) {
      write("step.sh", run!);
      const script =
        `set -a; . ./variables; PATH="$PWD/bin:$PATH"; cd checkout; bash -e ../step.sh`;
      const failure = await sh(script, { ...runner, ...variables }).then(
        () => {},
        (error) => error,
      );
      if (failure && Object.keys(variables).length === 0) throw failure;
      if (failure) break;
    }
    return read("calls").split("\n").filter(Boolean);
  }

  await t.step(
    "both dry runs come first, and the tarball names the workflow's repository",
    async () => {
      assert.deepEqual(await release(), ["npm dry run", "JSR dry run", "npm", "JSR"]);
      const { repository } = JSON.parse(await sh("tar -xOf temp/*.tgz package/package.json"));
      assert.deepEqual(repository, {
        type: "git",
        url: "git+https://github.example/owner/name.git",
      });
    },
  );

  // From here on the stand-in for npm skips the build, and leaves that tarball as it is.
  const again = { IS_PACKED: "true" };

  await t.step("a wrong tag or a failed dry run publishes nothing", async () => {
    assert.deepEqual(await release({ ...again, GITHUB_REF_NAME: "v0.0.1" }), []);
    assert.deepEqual(await release({ ...again, REFUSED: "npm dry run" }), []);
    assert.deepEqual(await release({ ...again, REFUSED: "JSR dry run" }), ["npm dry run"]);
  });

  await t.step("if npm refuses the package, JSR does not get it", async () => {
    assert.deepEqual(await release({ ...again, REFUSED: "npm" }), ["npm dry run", "JSR dry run"]);
  });

  await t.step("a second run finishes a release that only npm has, if it is the same", async () => {
    const [SHASUM] = (await sh("sha1sum temp/*.tgz")).split(" ");
    assert.deepEqual(await release({ ...again, SHASUM }), ["JSR dry run", "JSR"]);
    assert.deepEqual(await release({ ...again, SHASUM: "of another tarball" }), []);
  });
});
