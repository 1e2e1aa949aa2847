import assert from "node:assert/strict";
import { lines, ndjson, type TextOptions } from "@msgpipe/msgpipe/steps";
import { type File, latin1, read, utf16 } from "../../support/files.ts";

const WESTERN = { fallbackEncoding: "windows-1252" };

/** The lines and the error, which are the same wherever the file is cut. */
async function linesOf(file: File, options: TextOptions) {
  const whole = await read(lines(options), file);
  for (const size of [1, 2, 5]) assert.deepEqual(await read(lines(options), file, [size]), whole);
  return [whole.values, whole.fatal] as const;
}

Deno.test("with a fallback, one splitter reads UTF-8, UTF-16 and the code page", async () => {
  const text = "plain\ncafé €5\nZoë";
  for (const file of [text, `\ufeff${text}`, utf16(text), latin1(text.replace("€", "\x80"))]) {
    assert.deepEqual(await linesOf(file, WESTERN), [text.split("\n"), ""]);
  }
  assert.deepEqual((await read(ndjson(WESTERN), latin1(`"\xe9"`))).values, ["é"]);
});

Deno.test("the fallback reads a file that is tiny, or plain until its last byte", async () => {
  assert.deepEqual(await linesOf("", WESTERN), [[], ""]);
  assert.deepEqual(await linesOf(latin1("\x80"), WESTERN), [["€"], ""]);
  const { values } = await read(lines(WESTERN), latin1(`${"plain\n".repeat(30_000)}caf\xe9`));
  assert.deepEqual([values.length, values.at(-1)], [30_001, "café"]);
});

Deno.test("the whole line decides, though its first accent is also UTF-8", async () => {
  assert.deepEqual(await linesOf(latin1("Gru\xdf\x93 f\xfcr"), WESTERN), [["Gruß“ für"], ""]);
});

Deno.test("a long line decides by its first 4,096 bytes, even inside a character", async () => {
  const line = "€".repeat(2000);
  assert.deepEqual(await linesOf(line, WESTERN), [[line], ""]);
});

Deno.test("the fallback may have characters of two bytes", async () => {
  const file = latin1("id\n\x93\xfa\x96\x7b\n");
  assert.deepEqual(await linesOf(file, { fallbackEncoding: "shift_jis" }), [["id", "日本"], ""]);
  const { fatal } = await read(lines({ fallbackEncoding: "shift_jis" }), latin1("\x93\n"));
  assert.match(fatal, /not valid SHIFT_JIS; name the right one in "fallbackEncoding"$/);
});

Deno.test("text that began as UTF-8 is refused at a bad byte, and no fallback is advised", async () => {
  const file = latin1("Gru\xdf\x93\nf\xfcr");
  for (const options of [{}, WESTERN]) {
    const [, fatal] = await linesOf(file, options);
    assert.match(fatal, /^400 line 2: .*part of it is UTF-8, so mend the file, or set "encoding"/);
  }
  assert.deepEqual(await linesOf(file, { encoding: "windows-1252" }), [["Gruß“", "für"], ""]);
});

Deno.test("a stray byte before UTF-8 accents is refused, and garbles no record", async () => {
  for (const [between, above, line] of [[",", ["a"], 2], ["\n", ["a", "Zoë"], 3]] as const) {
    const [values, fatal] = await linesOf(latin1(`a\nZo\xeb${between}Z\xc3\xbcrich\n`), WESTERN);
    assert.deepEqual(values, above);
    assert.match(fatal, new RegExp(`^400 line ${line}: the text mixes UTF-8 with WINDOWS-1252; `));
  }
});

Deno.test("a bad byte under a byte-order mark is refused, and no option is advised", async () => {
  for (const options of [{}, WESTERN]) {
    const [values, fatal] = await linesOf(latin1("\xef\xbb\xbfa\n\xe9\n"), options);
    assert.deepEqual(values, ["a"]);
    assert.match(fatal, /^400 line 2: .*its byte-order mark says that it is, so mend the file$/);
  }
});

Deno.test("UTF-16 with no mark is not taken for the fallback", async () => {
  const [, fatal] = await linesOf(utf16("ab é").subarray(2), WESTERN);
  assert.match(fatal, /set "encoding" to "utf-16le" in place of "fallbackEncoding"$/);
});

Deno.test("a fallback that cannot work is refused when the splitter is made", () => {
  for (const fallbackEncoding of ["klingon", "utf-8", "utf-16le", "iso-2022-jp"]) {
    assert.throws(() => lines({ fallbackEncoding }), /fallbackEncoding must be a code page/);
  }
  assert.throws(() => lines({ ...WESTERN, encoding: "gbk" }), /must be left out if "encoding"/);
});
