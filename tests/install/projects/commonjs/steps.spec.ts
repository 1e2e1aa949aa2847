// The steps that depend on the runtime's text decoding, bytes and signals. Jest and Vitest run this
// file, with and without jsdom, which has bytes of another realm, and in older versions no
// `AbortSignal.any`.

import { type MutableMsg, Pipeline } from "@msgpipe/msgpipe";
import { serve } from "@msgpipe/msgpipe/run";
import { each, gather, json, map, ndjson, tap, text, timeout } from "@msgpipe/msgpipe/steps";
import { testConnection, testMsg } from "@msgpipe/msgpipe/testing";

const BYTES = {
  "the encoder's bytes": (ascii: string) => new TextEncoder().encode(ascii),
  "the test's own bytes": (ascii: string) => Uint8Array.from(ascii, (char) => char.charCodeAt(0)),
};
/** A string in JSON, with a byte that UTF-8 never has. */
const NOT_UTF8 = Uint8Array.of(0x22, 0xff, 0x22);

for (const [name, bytesOf] of Object.entries(BYTES)) {
  test(`json parses ${name}`, async () => {
    const result = await new Pipeline(json()).transform(testMsg({ data: bytesOf(`{"a":1}`) }));
    expect(result.value).toEqual({ a: 1 });
  });

  test(`ndjson splits ${name}`, async () => {
    const seen: unknown[] = [];
    const pipeline = new Pipeline(each(ndjson(), tap((value) => void seen.push(value))));
    await pipeline.transform(testMsg({ data: bytesOf(`{"a":1}\n2\n`) }));
    expect(seen).toEqual([{ a: 1 }, 2]);
  });

  test(`ndjson streams ${name}`, async () => {
    const seen: unknown[] = [];
    for await (const { value } of ndjson().stream([bytesOf("1\n2"), bytesOf("3\n")])) {
      seen.push(value);
    }
    expect(seen).toEqual([1, 23]);
  });
}

test("bytes that are not UTF-8 are rejected", async () => {
  const lines = new Pipeline(each(ndjson(), tap(() => {})));
  for (const pipeline of [new Pipeline(json()), new Pipeline(text()), lines]) {
    await expect(pipeline.transform(testMsg({ data: NOT_UTF8 })))
      .rejects.toMatchObject({ name: "Rejected", code: 400 });
  }
});

/** Never ends, but keeps the message's signal. */
function hang(signals: AbortSignal[]) {
  return (_: unknown, msg: MutableMsg) => new Promise<never>(() => signals.push(msg.signal));
}

test("timeout fails a slow step, and aborts its signal", async () => {
  const signals: AbortSignal[] = [];
  const pipeline = new Pipeline(timeout(timeout(map(hang(signals)), 60_000), 5));
  await expect(pipeline.transform(testMsg())).rejects.toMatchObject({ name: "TimeoutError" });
  expect(signals.map(({ aborted }) => aborted)).toEqual([true]);
});

test("gather joins its tasks, and aborts the others when one fails", async () => {
  const both = gather({ a: (_, msg) => msg.signal.aborted, b: () => Promise.resolve(2) });
  expect((await new Pipeline(both).transform(testMsg())).value).toEqual({ a: false, b: 2 });

  const signals: AbortSignal[] = [];
  const failing = gather({ slow: hang(signals), bad: () => Promise.reject(new Error("down")) });
  await expect(new Pipeline(failing).transform(testMsg())).rejects.toThrow("down");
  expect(signals.map(({ aborted }) => aborted)).toEqual([true]);
});

test("serve answers on a test connection", async () => {
  const nc = testConnection();
  const runner = serve(nc, new Pipeline(json<number>(), map((n) => n * 2)), { subject: "double" });
  expect((await nc.request("double", "21", { timeout: 10_000 })).string()).toBe("42");
  await runner.stop();
});
