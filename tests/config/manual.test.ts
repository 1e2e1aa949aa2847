// The YAML examples of docs/pipeline-files.md.

import assert from "node:assert/strict";
import { Dropped, Rejected } from "@msgpipe/msgpipe";
import { loadPipeline } from "@msgpipe/msgpipe/config";
import { testConnection, testMsg } from "@msgpipe/msgpipe/testing";

const PAGE = Deno.readTextFileSync(new URL("../../docs/pipeline-files.md", import.meta.url));

function describeError(error: unknown): string {
  if (error instanceof Dropped) return "Dropped";
  if (error instanceof Rejected) return `Rejected ${error.code}: ${error.message}`;
  throw error;
}

Deno.test("the manual's files load, and give the output in their comments", async () => {
  await using nc = testConnection();
  let checked = 0;
  for (const [, file] of PAGE.matchAll(/^```yaml\n([^]*?)^```/gm)) {
    const pipeline = await loadPipeline(file, { nc });
    for (const [, data, expected] of file.matchAll(/^# in: +(.*)\n# out: (.*)/gm)) {
      const result = pipeline.transform(testMsg({ data }));
      assert.equal(await result.then((msg) => msg.string(), describeError), expected, file);
      checked++;
    }
  }
  assert.equal(checked, PAGE.match(/^# out:/gm)!.length);
});
