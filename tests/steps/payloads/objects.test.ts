// What `offload` and `restore` leave in the object store's stream.

import assert from "node:assert/strict";
import { createHash, randomBytes } from "node:crypto";
import { jetstream } from "@nats-io/jetstream";
import { type ObjectStore, Objm } from "@nats-io/obj";
import { offload, restore, timeout } from "@msgpipe/msgpipe/steps";
import { startProxy } from "../../../scripts/proxy.ts";
import { failureOf, message, until } from "../../support/basics.ts";
import { setUp } from "../../support/nats.ts";

const nameOf = (data: Uint8Array) => createHash("sha256").update(data).digest("hex");

async function withObjects(options = {}, server = {}) {
  const t = await setUp(server);
  const store = await new Objm(t.nc).create("files", options);
  const state = async () => (await t.jsm.streams.info("OBJ_files")).state;
  async function removeChunks(data: Uint8Array, keep = 0) {
    const filter = `$O.files.C.${(await store.info(nameOf(data)))!.nuid}`;
    await t.jsm.streams.purge("OBJ_files", { filter, ...keep && { keep } });
    // A replica that lags still has them, and the object is then read whole.
    const last = () => t.jsm.direct.getMessage("OBJ_files", { last_by_subj: filter });
    if (!keep) await until(async () => !await last());
  }
  return { ...t, store, state, removeChunks };
}

/** A user's own object with the four methods. */
const wrapped = (store: ObjectStore) => ({
  info: store.info.bind(store),
  get: store.get.bind(store),
  putBlob: store.putBlob.bind(store),
  status: store.status.bind(store),
});

Deno.test("objects that are written side by side are restored, and no consumer is left", async () => {
  await using t = await withObjects();
  const { store } = t;
  const payloads = [1, 131_072, 131_073, 700_000, 2_000_000].map((size) => randomBytes(size));
  // The client's own writes wait for each chunk, so that those of several objects alternate.
  await Promise.all(payloads.map((data) => store.putBlob({ name: nameOf(data) }, data)));
  const { last_seq } = await t.state();
  const [moving, restoring] = [offload({ store, overBytes: 0 }), restore({ store })];
  await Promise.all(payloads.map(async (data) => {
    assert.equal(nameOf((await restoring(await moving(message(data)))).data), nameOf(data));
  }));
  const after = await t.state();
  assert.deepEqual([after.consumer_count, after.last_seq], [0, last_seq]);
});

Deno.test("the client reads what offload writes, also under a small max_payload", async () => {
  await using t = await withObjects({}, { config: "max_payload: 4096" });
  const data = randomBytes(200_000);
  await offload({ store: t.store, overBytes: 0 })(message(data));
  const ours = (await t.store.info(nameOf(data)))!;
  assert.deepEqual([ours.size, ours.chunks], [200_000, 49]);
  assert.deepEqual((await t.store.list()).map(({ name }) => name), [nameOf(data)]);
  assert.equal(nameOf((await t.store.getBlob(nameOf(data)))!), nameOf(data));
});

Deno.test("an object stays whole when the ack of its description is lost", async () => {
  await using t = await withObjects();
  await using link = await startProxy(t.server.url);
  const far = jetstream(await t.open({ servers: link.url }), { timeout: 2000 });
  const step = offload({ store: await new Objm(far).open("files"), overBytes: 0 });
  link.filter = (text) => !text.includes(`"seq":2}`);
  const data = randomBytes(1000);
  await assert.rejects(step(message(data)), { message: /the store failed/ });
  link.filter = undefined;
  // Another process may have passed on a reference by now, and this one may never try again.
  assert.equal((await t.state()).messages, 2);
  const restored = await restore({ store: t.store })(await step(message(data)));
  assert.equal(nameOf(restored.data), nameOf(data));
});

for (
  const [kind, own] of [["the client's", (s: ObjectStore) => s], ["a wrapped", wrapped]] as const
) {
  Deno.test(`an object that lacks a chunk is written again, in ${kind} store`, async () => {
    await using t = await withObjects();
    const store = own(t.store);
    const data = randomBytes(300_000);
    const step = offload({ store, overBytes: 0 });
    await step(message(data));
    await t.removeChunks(data, 2);
    const restored = await restore({ store })(await step(message(data)));
    assert.equal(nameOf(restored.data), nameOf(data));
    assert.equal((await t.state()).messages, 4);
  });
}

Deno.test("a read through a wrapped store gives up on chunks that never come", async () => {
  await using t = await withObjects();
  const data = randomBytes(8);
  const reference = (await offload({ store: t.store, overBytes: 0 })(message(data))).data;
  await t.removeChunks(data);
  const step = restore({ store: wrapped(t.store) });
  await assert.rejects(timeout(step, 100)(message(reference)), { name: "TimeoutError" });
  const real = setInterval;
  globalThis.setInterval =
    ((look: () => void, ms: number) => real(look, ms === 5000 ? 50 : ms)) as typeof real;
  await assert.rejects(step(message(reference)), { name: "Error", message: /after 0 of 8 bytes/ })
    .finally(() => globalThis.setInterval = real);
});

Deno.test("an object that is written again during a read is read again", async () => {
  await using t = await withObjects();
  const data = randomBytes(300_000);
  const reference = await offload({ store: t.store, overBytes: 0 })(message(data));
  const store = await new Objm(t.nc).open("files");
  let reads = 0;
  store.info = async (name) => {
    const info = await t.store.info(name);
    if (reads++ === 0) await t.store.putBlob({ name }, data);
    return info;
  };
  assert.equal(nameOf((await restore({ store })(reference)).data), nameOf(data));
  assert.equal(reads, 2);
});

Deno.test("a write that does not fit leaves no chunk behind", async () => {
  await using t = await withObjects({ max_bytes: 300_000 });
  const step = offload({ store: t.store });
  await assert.rejects(step(message(randomBytes(1_000_000))), { message: /maximum bytes/ });
  assert.equal((await t.state()).messages, 0);
});

Deno.test("the error of a missing store quotes the call that creates it", async () => {
  await using t = await setUp();
  const step = offload({ store: await new Objm(t.nc).open("files", false), overBytes: 0 });
  const [, call] = (await failureOf(step(message("x")))).message.match(/ with await (.*)$/);
  await new Function("Objm", "nc", `return ${call}`)(Objm, t.nc);
  await step(message("x"));
});

Deno.test("a user who may make no direct gets restores through the leader", async () => {
  const permissions = `{ publish: { deny: "$JS.API.DIRECT.>" } }`;
  const config = `authorization { users: [{ user: a, password: b, permissions: ${permissions} }] }`;
  await using t = await setUp({ config }, { user: "a", pass: "b" });
  const store = await new Objm(t.nc).create("files");
  const data = randomBytes(300_000);
  const reference = await offload({ store, overBytes: 0 })(message(data));
  assert.equal(nameOf((await restore({ store })(reference)).data), nameOf(data));
});
