// The steps on runtimes that lack a standard feature. Each test removes that feature from Deno.
import assert from "node:assert/strict";
import { runInNewContext } from "node:vm";
import * as fc from "fast-check";
import { z } from "zod";
import { type MutableMsg, Pipeline } from "@msgpipe/msgpipe";
import { client, contract, implement } from "@msgpipe/msgpipe/contract";
import { csv } from "@msgpipe/msgpipe/csv";
import { observe, traces } from "@msgpipe/msgpipe/observe";
import { run, serve } from "@msgpipe/msgpipe/run";
import * as s from "@msgpipe/msgpipe/steps";
import { testConnection, testMsg } from "@msgpipe/msgpipe/testing";
import { bytes, failureOf, message, never } from "../support/basics.ts";

function replacing(owner: object, name: string, value: unknown) {
  const real = Object.getOwnPropertyDescriptor(owner, name)!;
  Object.defineProperty(owner, name, { value, configurable: true });
  return { [Symbol.dispose]: () => void Object.defineProperty(owner, name, real) };
}

const LENIENT_DECODERS = {
  refuses: class extends TextDecoder {
    constructor(label?: string, options?: TextDecoderOptions) {
      if (options?.fatal) throw new Error("the 'fatal' option is unsupported");
      super(label, options);
    }
  },
  ignores: class extends TextDecoder {
    constructor(label?: string, options?: TextDecoderOptions) {
      super(label, { ...options, fatal: false });
    }
  },
};

/** What each reader of text makes of the bytes, whole and in chunks: its values, or its error. */
async function readings(data: Uint8Array, chunkSize: number): Promise<unknown[]> {
  const seen: unknown[] = [];
  const note = (error: unknown) => seen.push(`${error}`);
  const keep = s.tap((value) => seen.push(value));
  const log = traces();
  await observe(new Pipeline(s.maxBytes(1000)), log).transform(message(data));
  seen.push(JSON.stringify(log.recent).match(/"payload":"(?:\\.|[^"])*"/g));
  for (const step of [s.text(), s.json()]) {
    await new Pipeline(step, keep).transform(message(data)).catch(note);
  }
  const chunks = Array.from(
    { length: Math.ceil(data.length / chunkSize) },
    (_, at) => data.subarray(at * chunkSize, (at + 1) * chunkSize),
  );
  const splitters = [s.lines(), s.lines({ fallbackEncoding: "windows-1252" }), s.ndjson(), csv()];
  for (const splitter of splitters) {
    await run<unknown>(splitter.stream(chunks), keep, { onError: note }).done.catch(note);
  }
  return seen;
}

for (const [how, Lenient] of Object.entries(LENIENT_DECODERS)) {
  Deno.test(`where TextDecoder ${how} fatal, good and bad text give the same results`, async () => {
    const pieces = fc.constantFrom(
      ...['"a"', "\n", "é", "\ufffd", "😀", "1"].map((text) => [...bytes(text)]),
      ...[[0xff], [0xef, 0xbf], [0xbd], [0xc3], [0xfd, 0xff], [0xff, 0xfd], [0, 0xd8], [0x61, 0]],
    );
    const mark = fc.constantFrom([], [], [0xef, 0xbb, 0xbf], [0xff, 0xfe], [0xfe, 0xff]);
    await fc.assert(
      fc.asyncProperty(
        mark,
        fc.array(pieces),
        fc.integer({ min: 1, max: 9 }),
        async (m, p, size) => {
          const data = new Uint8Array([m, ...p].flat());
          const expected = await readings(data, size);
          using _ = replacing(globalThis, "TextDecoder", Lenient);
          assert.deepEqual(await readings(data, size), expected);
        },
      ),
      { seed: 34, numRuns: Number(Deno.env.get("RUNS") ?? 300) },
    );
  });
}

Deno.test("without AbortSignal.any, timeout and gather abort the signals of all inside them", async () => {
  using _ = replacing(AbortSignal, "any", undefined);
  const signals: AbortSignal[] = [];
  const hang = (_: unknown, msg: MutableMsg) => (signals.push(msg.signal), never());
  const timedOut = await failureOf(s.timeout(s.retry(s.gather({ hang })), 1)(message()));
  const fail = () => Promise.reject(new Error("no"));
  await failureOf(s.gather({ hang, fail })(message()));
  assert.deepEqual(signals.map(({ reason }) => reason.message), [
    timedOut.message,
    "another task of gather failed",
  ]);

  const outer = message();
  await failureOf(s.timeout(s.tap(hang), 1)(outer));
  assert.deepEqual([signals[2].aborted, outer.signal.aborted], [true, false]);
});

Deno.test("bytes of another realm are bytes", async () => {
  const foreign = (text: string) => runInNewContext(`new Uint8Array([${bytes(text)}])`);
  const seen: unknown[] = [];
  const keep = s.tap((value) => seen.push(value));
  await new Pipeline(s.json(), keep).transform(testMsg({ data: foreign("1") }));
  await new Pipeline(s.each(s.ndjson(), keep)).transform(message(foreign("2\n")));
  await run(s.ndjson().stream(foreign("3\n")), keep).done;
  await run(s.ndjson().stream([foreign("4\n")]), keep).done;
  await run([{ data: foreign("5") }], new Pipeline(s.json(), keep)).done;
  await run([{ value: foreign("6") }], new Pipeline(s.json(), keep)).done;
  const key = foreign("k".repeat(16));
  await new Pipeline(s.encrypt(key), s.decrypt(key), s.json(), keep).transform(message("7"));
  assert.deepEqual(seen, [1, 2, 3, 4, 5, 6, 7]);
});

Deno.test("a contract works without ReadableStream and throwIfAborted", async () => {
  using _streams = replacing(globalThis, "ReadableStream", undefined);
  using _signals = replacing(AbortSignal.prototype, "throwIfAborted", undefined);
  await using nc = testConnection();
  const counting = contract({ count: { yields: z.number() } });
  await using _ = serve(nc, implement(counting, { count: s.map(() => [1, 2]) }), {
    subject: "count",
  });
  const { signal } = new AbortController();
  const chunks = client(nc, counting).stream("count", undefined, { signal });
  assert.deepEqual(await Array.fromAsync(chunks), [1, 2]);
});
