// The files in `programs/<commit>` hold our types in the ways that users do, which our own tests
// seldom do. They are compiled, and never run. A line that compiled against its release and cannot
// compile today follows the comment `@ts-expect-error breaks: <words from its upgrade note>`.

import assert from "node:assert/strict";
import { compile } from "../types/compile.ts";
import { ROOT, sourceOf } from "./checkout.ts";
import { BREAKS } from "./upgrading.ts";

const BREAK_MARK = /@ts-expect-error breaks: (.*)/g;

function errorsOf(files: [path: string, text: string][], root: string): string[] {
  return compile(Object.fromEntries(files), root).errors
    .map(({ path, line, text }) => `${path}:${line}: ${text}`);
}

export function testPrograms(commit: string): void {
  const dir = `${ROOT}tests/released/programs/${commit}`;
  const files = [...Deno.readDirSync(dir)].map(({ name }): [string, string] => [
    `${dir}/${name}`,
    Deno.readTextFileSync(`${dir}/${name}`),
  ]);

  Deno.test(`${commit} programs: every line compiles against that release`, async () => {
    await using source = await sourceOf(commit);
    const unmarked = files.map(([path, text]): [string, string] => [
      path,
      text.replace(BREAK_MARK, ""),
    ]);
    assert.deepEqual(errorsOf(unmarked, `${source.dir}/`), []);
  });

  Deno.test(`${commit} programs: they compile today, but for what is listed as breaking`, () => {
    assert.deepEqual(errorsOf(files, ROOT), []);
    const notes = files.flatMap(([, text]) =>
      [...text.matchAll(BREAK_MARK)].map(([, note]) => note)
    );
    assert.deepEqual(notes.filter((note) => !BREAKS.includes(note)), []);
  });
}
