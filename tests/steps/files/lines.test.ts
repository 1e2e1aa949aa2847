import assert from "node:assert/strict";
import { lines, ndjson } from "@msgpipe/msgpipe/steps";
import { latin1, read, sound, utf16 } from "../../support/files.ts";

const TEXT = `{"id":"007"}\n\n ["é😀"] \n  \nnull\n`;
const SAVED = {
  "no quirk": TEXT,
  "a byte-order mark": `\ufeff${TEXT}`,
  "a byte-order mark at a seam": TEXT.replace("null", "\ufeffnull"),
  "UTF-16LE": utf16(TEXT),
  "UTF-16BE": utf16(TEXT, false),
  "CRLF": TEXT.replaceAll("\n", "\r\n"),
  "CR": TEXT.replaceAll("\n", "\r"),
  "no last line break": TEXT.trimEnd(),
};

for (const [quirk, file] of Object.entries(SAVED)) {
  Deno.test(`lines and ndjson give the clean records of a file with ${quirk}`, async () => {
    for (const size of [Infinity, 1]) {
      assert.deepEqual(
        await read(lines(), file, [size]),
        sound([`{"id":"007"}`, ` ["é😀"] `, "null"], [1, 3, 5]),
      );
      assert.deepEqual(
        await read(ndjson(), file, [size]),
        sound([{ id: "007" }, ["é😀"], null], [1, 3, 5]),
      );
    }
  });
}

Deno.test("a line that is no JSON fails alone, even the first", async () => {
  const { values, bad, fatal } = await read(ndjson(), `{"a":\n1\n{\n2\n`);
  assert.deepEqual([values, fatal], [[1, 2], ""]);
  assert.deepEqual(bad.map((text) => text.split(": ", 2).join(": ")), [
    "400 line 1: not valid JSON",
    "400 line 3: not valid JSON",
  ]);
});

Deno.test("a JSON document over many lines is refused, and no part of it passes", async () => {
  for (
    const file of [`[\n{"a":1},\n{"a":2}\n]`, `{\n "a": [\n  1\n ]\n}`, `[{"a":1},\n{"a":2}\n]`]
  ) {
    const { values, fatal } = await read(ndjson(), file);
    assert.deepEqual(values, []);
    assert.match(fatal, /^400 line 1: the text is one JSON document .* json\(\)/);
  }
});

Deno.test("a line at the limit passes, and a longer one fails alone", async () => {
  for (const splitter of [lines, ndjson]) {
    for (const size of [Infinity, 1]) {
      const got = await read<unknown>(splitter({ maxRecordLength: 4 }), "1234\r\n12345\n1\n", [
        size,
      ]);
      assert.deepEqual(got.lines, [1, 3]);
      assert.deepEqual(got.bad, [`413 line 2: longer than 4 characters; raise "maxRecordLength"`]);
    }
  }
});

Deno.test("a legacy code page is refused at its line, unless it is named", async () => {
  const file = latin1("plain\ncaf\xe9\n");
  const { values, fatal } = await read(lines(), file);
  assert.deepEqual(values, ["plain"]);
  assert.match(fatal, /^400 line 2: the text is not valid UTF-8; .*"encoding"/);
  assert.deepEqual((await read(lines({ encoding: "windows-1252" }), file)).values, [
    "plain",
    "café",
  ]);
});

Deno.test("a file that ends inside a character is refused", async () => {
  const { values, fatal } = await read(lines(), latin1("whole\ncut \xe2\x82"));
  assert.deepEqual(values, ["whole"]);
  assert.match(fatal, /^400 line 2: the text is not valid UTF-8/);
});

Deno.test("chunks may be text, cut anywhere", async () => {
  const items = await Array.fromAsync(lines().stream("\ufeffa😀\r\nb".split("")));
  assert.deepEqual(items.map(({ value }) => value), ["a😀", "b"]);
});

Deno.test("what is no source of text is refused at once", () => {
  for (const source of [null, new Blob(["a"]), new Response("a")]) {
    assert.throws(() => lines().stream(source as never), /must be a stream or an iterable/);
  }
});

Deno.test("faulty UTF-16 is named at its line, wherever the chunks are cut", async () => {
  for (const littleEndian of [true, false]) {
    const file = utf16("a😀\nb\nc\udc00\n", littleEndian);
    for (let at = 0; at < file.length; at++) {
      const seen: unknown[] = [];
      await assert.rejects(async () => {
        const chunks = [file.subarray(0, at), file.subarray(at)];
        for await (const { value } of lines().stream(chunks)) seen.push(value);
      }, /line 3: the text is not valid UTF-16/);
      assert.deepEqual(seen, ["a😀", "b"]);
    }
  }
});
