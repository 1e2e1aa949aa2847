import assert from "node:assert/strict";
import { createHash, randomBytes } from "node:crypto";
import { type ObjectStoreOptions, Objm } from "@nats-io/obj";
import { Pipeline } from "@msgpipe/msgpipe";
import { persist, redrive } from "@msgpipe/msgpipe/jetstream";
import { each, guard, offload, restore, retry, tap, when } from "@msgpipe/msgpipe/steps";
import { once as failsFirst, withStreams } from "../../jetstream/streams.ts";
import { bytes, message, until } from "../../support/basics.ts";

const nameOf = (data: Uint8Array | string) => createHash("sha256").update(data).digest("hex");

async function withObjects(options: Partial<ObjectStoreOptions> = {}) {
  const t = await withStreams();
  const store = await new Objm(t.nc).create("files", options);
  const moved = async (data: Uint8Array | string) =>
    message((await offload({ store, overBytes: 0 })(message(data))).data);
  return { ...t, store, moved };
}

Deno.test("a payload past max_payload goes through a stream, a dead letter and a redrive", async () => {
  await using t = await withObjects();
  const { store } = t;
  const payloads = [randomBytes(3_000_000), bytes("small"), new Uint8Array()];
  const send = new Pipeline(offload({ store }), persist(t.nc, "in.a"));
  for (const data of payloads) await send.transform(message(data));
  assert.deepEqual((await store.list()).map(({ name }) => name), [nameOf(payloads[0])]);

  const got: string[] = [];
  let isBroken = true;
  await using runner = await t.start(
    new Pipeline(
      restore({ store }),
      guard(() => !isBroken),
      tap((_, m) => got.push(nameOf(m.data))),
    ),
  );
  await until(() => runner.stats.dead === 3);
  isBroken = false;
  await redrive(t.nc, { stream: "DEAD" });
  await until(() => got.length === 3);
  assert.deepEqual(got, payloads.map(nameOf));
});

Deno.test("equal payloads are written once, under each, when, retry and redelivery", async () => {
  await using t = await withObjects();
  const { store } = t;
  const got: string[] = [];
  const part = new Pipeline(
    when(() => true, retry(offload({ store, overBytes: 5 }))),
    restore({ store }),
    tap((_, msg) => got.push(msg.json())),
  );
  await t.send("x");
  const parts = each(() => ["abc", "abcd", "abcd"], part, { concurrency: 3 });
  await using _ = await t.start(new Pipeline(parts, failsFirst));
  await t.settled();
  assert.equal(got.sort().join(" "), "abc abc abcd abcd abcd abcd");
  // One chunk, and its description.
  assert.equal((await t.jsm.streams.info("OBJ_files")).state.last_seq, 2);
});

Deno.test("a payload that looks like a reference comes back as it was", async () => {
  await using t = await withObjects();
  const there = new Pipeline(offload({ store: t.store }), restore({ store: t.store }));
  for (const text of [(await t.moved("secret")).string(), `{"msgpipe-object":"mine"}`]) {
    assert.equal((await there.transform(message(text))).string(), text);
  }
});

Deno.test("an object that is gone, changed or too large is rejected", async () => {
  await using t = await withObjects();
  const step = restore({ store: t.store, maxBytes: 10 });
  await assert.rejects(step(await t.moved("x".repeat(11))), { code: 413, message: /11 bytes/ });
  const reference = (await t.moved("original")).string();
  const name = nameOf("original");
  for (const other of ["replaced", "much longer than the limit"]) {
    await t.store.putBlob({ name }, bytes(other));
    await assert.rejects(step(message(reference)), { code: 422, message: /has been changed/ });
  }
  assert.equal((await step(await t.moved("original"))).string(), "original");
  const chunks = `$O.files.C.${(await t.store.info(name))!.nuid}`;
  await t.jsm.streams.purge("OBJ_files", { filter: chunks });
  // A replica that lags still has the chunk, and the object is then read whole.
  await until(async () => !await t.jsm.direct.getMessage("OBJ_files", { last_by_subj: chunks }));
  await assert.rejects(step(message(reference)), { name: "Error", message: /after 0 of 8 bytes/ });
  await t.js.publish(chunks, "tampered");
  await assert.rejects(step(message(reference)), { code: 422 });
  await t.store.delete(name);
  await assert.rejects(step(message(reference)), { code: 410, message: /is gone/ });
  for (const [from, to] of [[":1,", ":2,"], [name, "../other"], [":8}", ":-1}"], ["}", ""]]) {
    await assert.rejects(step(message(reference.replace(from, to))), { code: 400 });
  }
});

Deno.test("an object that has used a tenth of its TTL is written again", async () => {
  await using t = await withObjects({ ttl: 3000e6 });
  const written = async () => (await t.moved("same"), (await t.store.info(nameOf("same")))!);
  const first = await written();
  let latest = first;
  await until(async () => (latest = await written()).nuid !== first.nuid);
  const ageMs = Date.parse(latest.mtime) - Date.parse(first.mtime);
  assert.ok(ageMs >= 300 && ageMs < 3000, `${ageMs}`);
});

Deno.test("a store that is unreachable is a transient failure", async () => {
  await using t = await withObjects();
  const reference = await t.moved("data");
  await t.jsm.streams.delete("OBJ_files");
  const failed = { name: "Error", message: /the store failed/ };
  await assert.rejects(t.moved("data"), failed);
  await assert.rejects(restore({ store: t.store })(reference), failed);
});
