import assert from "node:assert/strict";
import { Pipeline, Rejected } from "@msgpipe/msgpipe";
import { csv } from "@msgpipe/msgpipe/csv";
import { run, type Runner } from "@msgpipe/msgpipe/run";
import { each, filter, lines, ndjson, tap } from "@msgpipe/msgpipe/steps";
import { bytes, failureOf, gate, message, turn, until } from "../../support/basics.ts";
import { cut, utf16 } from "../../support/files.ts";

type Row = Record<string, string>;

/** A loopback server that answers with `body`, and the body as `fetch` gives it. */
async function download(body: ReadableStream<Uint8Array>) {
  const server = Deno.serve(
    { hostname: "127.0.0.1", port: 0, onListen() {} },
    () => new Response(body),
  );
  const response = await fetch(`http://127.0.0.1:${server.addr.port}/`);
  return { body: response.body!, [Symbol.asyncDispose]: () => server.shutdown() };
}

/** A stream that gives `text` and then stalls. */
function stalling(text: string) {
  const state = { cancelled: false };
  const stream = new ReadableStream<Uint8Array>({
    start: (controller) => controller.enqueue(bytes(text)),
    cancel: () => void (state.cancelled = true),
  });
  return { stream, state };
}

Deno.test("bad records of a file are reported with their lines, and the totals add up", async () => {
  const path = await Deno.makeTempFile();
  try {
    const long = "x".repeat(50);
    await Deno.writeTextFile(path, `id,qty\n1,5\n2\n3,0\n\n4,-1\n5,${long}\n6,"7"x\n7,8\n`);
    const stored: string[] = [];
    const failed: unknown[] = [];
    const runner = run(
      csv({ maxRecordLength: 40 }).stream((await Deno.open(path)).readable),
      new Pipeline(
        filter((row: Row) => row.qty !== "0"),
        tap((row: Row) => {
          if (+row.qty < 0) throw new Rejected(422, "negative");
          stored.push(row.id);
        }),
      ),
      {
        onError: (e, msg) => failed.push([msg!.context.line, (e as Rejected).code, msg!.string()]),
      },
    );
    await runner.done;
    assert.deepEqual(stored, ["1", "7"]);
    assert.deepEqual(failed, [
      [3, 400, "2"],
      [6, 422, `{"id":"4","qty":"-1"}`],
      [7, 413, ""],
      [8, 400, `6,"7"x`],
    ]);
    const { received, ok, dropped, failed: count } = runner.stats;
    assert.deepEqual([received, ok, dropped, count], [7, 2, 1, 4]);
  } finally {
    await Deno.remove(path);
  }
});

Deno.test("a file that is in doubt fails the whole run", async () => {
  const runner = run(csv().stream(cut("a,a\n1,2\n")), tap(() => {}), { onError() {} });
  assert.match((await failureOf(runner.done)).message, /line 1: two columns are named "a"/);
  assert.deepEqual([runner.stats.state, runner.stats.received], ["failed", 0]);
});

Deno.test("a record of NDJSON goes on with the very bytes of its line", async () => {
  const line = `{ "id": 12345678901234567890, "name": "Zoë" }`;
  const seen: string[] = [];
  await run(ndjson().stream(cut(`${line}\r\n`)), tap((_, msg) => seen.push(msg.string()))).done;
  assert.deepEqual(seen, [line]);
});

Deno.test("a fetch body is worked on while it is still arriving", async () => {
  const first = gate();
  async function* parts() {
    yield* cut(utf16(`id;name\r\n${"007;Zoë\r\n".repeat(100)}`), [101]);
    await first.opened;
    yield utf16("008;Bo").subarray(2);
  }
  await using response = await download(ReadableStream.from(parts()));
  const rows: Row[] = [];
  await run(csv().stream(response.body), tap((row) => (first.open(), rows.push(row)))).done;
  assert.deepEqual(rows, [...Array(100).fill({ id: "007", name: "Zoë" }), {
    id: "008",
    name: "Bo",
  }]);
});

Deno.test("a source that breaks off fails the run, and its half record is not taken", async () => {
  const cause = new Error("connection reset");
  async function* source() {
    yield bytes("100\n20");
    await turn();
    throw cause;
  }
  const seen: unknown[] = [];
  const items = ndjson().stream(ReadableStream.from(source()));
  const runner = run(items, tap((n) => seen.push(n)), { onError() {} });
  assert.equal(await failureOf(runner.done), cause);
  assert.deepEqual(seen, [100]);
});

Deno.test("a file is read only as fast as its records are worked on", async () => {
  let chunks = 0;
  function* endless() {
    for (yield "a,b\n";; chunks++) yield "1,2\n".repeat(100);
  }
  const { open, opened } = gate();
  const runner: Runner = run(csv().stream(endless()), tap(() => runner.stats.ok < 250 || opened));
  await until(() => runner.stats.ok === 250);
  await turn();
  assert.equal(chunks, 2);
  const stopped = runner.stop();
  open();
  await stopped;
});

Deno.test("stopping lets go of a stream that has stalled, even inside a record", async () => {
  const { stream, state } = stalling("one\ntw");
  const runner = run(lines().stream(stream), tap(() => {}));
  await until(() => runner.stats.ok === 1);
  await runner.stop();
  await turn();
  assert.deepEqual([state.cancelled, runner.stats.received], [true, 1]);
});

Deno.test("stopping before the first record lets go of the stream", async () => {
  const { stream, state } = stalling("1\n");
  await run(lines().stream(stream), tap(() => {})).stop();
  await turn();
  assert.equal(state.cancelled, true);
});

Deno.test("a fault that ends the file lets go of its stream", async () => {
  const { stream, state } = stalling("[\n1,\n");
  await failureOf(Array.fromAsync(ndjson().stream(stream)));
  assert.equal(state.cancelled, true);
});

Deno.test("one splitter cuts the payloads of many messages, each by its own layout", async () => {
  const seen: unknown[] = [];
  const step = each(csv(), tap((row, { context }) => seen.push([row, context.line])));
  await step(message("a,b\n1,2\n"));
  await step(message(utf16("Title\nc;d\n3;4")));
  assert.deepEqual(seen, [[{ a: "1", b: "2" }, 2], [{ c: "3", d: "4" }, 3]]);
});

Deno.test("a bad record fails its message, unless each has an onError", async () => {
  const seen: unknown[] = [];
  const keep = tap((n) => seen.push(n));
  const error = await failureOf(each(ndjson(), keep)(message("1\n\nx\n2")));
  assert.match(error.message, /^part 2: line 3: not valid JSON/);
  await each(ndjson(), keep, { onError: ({ line }) => seen.push(`line ${line}`) })(
    message("1\n\nx\n2"),
  );
  assert.deepEqual(seen, [1, 1, "line 3", 2]);
});
