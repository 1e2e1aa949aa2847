import assert from "node:assert/strict";
import { Kvm } from "@nats-io/kv";
import { Pipeline } from "@msgpipe/msgpipe";
import { dedupe, each, items, json, tap, timeout } from "@msgpipe/msgpipe/steps";
import { gate, message, never, turn, until } from "../../support/basics.ts";
import { setUp } from "../../support/nats.ts";

const withId = (id: string, data = "") => message(data, { headers: { "nats-msg-id": id } });
const outcome = (result: Promise<unknown>) => result.then(() => "ran", (error) => error.name);

for (const where of ["memory", "a KV bucket"]) {
  Deno.test(`dedupe in ${where} drops a twin only once the first has succeeded`, async () => {
    await using t = await setUp();
    let entered = 0;
    let held = gate();
    const work = tap(async (_, m) => {
      entered++;
      await held.opened;
      if (m.string() === "bad") throw new Error("bad");
    });
    const onKv = async () =>
      dedupe(work, { name: "n", store: await new Kvm(await t.open()).create("seen") });
    const a = where === "memory" ? dedupe(work) : await onKv();
    const b = where === "memory" ? a : await onKv();
    for (
      const [data, expected] of [["bad", ["Error", "ran"]], ["good", ["ran", "Dropped"]]] as const
    ) {
      [entered, held] = [0, gate()];
      const id = `any text: *>.é😀 ${data.repeat(200)}`;
      const first = outcome(a(withId(id, data)));
      await until(() => entered);
      const twin = outcome(b(withId(id)));
      await t.nc.flush();
      await turn();
      assert.equal(entered, 1);
      held.open();
      assert.deepEqual([await first, await twin], expected);
    }
    assert.deepEqual([await outcome(a(message())), await outcome(a(message()))], ["ran", "ran"]);
  });
}

Deno.test("dedupe forgets the oldest past maxKeys, and any after ttlMs", async () => {
  const bounded = dedupe((m) => m, { maxKeys: 2 });
  const seen = [];
  for (const id of "abacab") seen.push(await outcome(bounded(withId(id))));
  assert.deepEqual(seen, ["ran", "ran", "Dropped", "ran", "ran", "ran"]);
  const brief = dedupe((m) => m, { ttlMs: 5 });
  await brief(withId("a"));
  await until(async () => await outcome(brief(withId("a"))) === "ran");
});

Deno.test("the default key tells parts apart, and a key of your own spans messages", async () => {
  for (
    const [key, expected] of [[undefined, [7, 7, 8]], [(n: unknown) => `${n}`, [7, 8]]] as const
  ) {
    const seen: unknown[] = [];
    const pipeline = new Pipeline(
      json<unknown[]>(),
      each(items(), dedupe(tap((n) => seen.push(n)), { key })),
    );
    await pipeline.transform(withId("a", "[7,7,8]"));
    await pipeline.transform(withId("a", "[7,7,8]"));
    assert.deepEqual(seen, expected);
  }
});

Deno.test("a step that hangs past its timeout does not keep its key", async () => {
  const step = timeout(dedupe(tap((_, m) => m.string() ? never() : undefined)), 200);
  assert.deepEqual([await outcome(step(withId("a", "hang"))), await outcome(step(withId("a")))], [
    "TimeoutError",
    "ran",
  ]);
});

Deno.test("a process that is killed mid-step frees its key, and names keep keys apart", async () => {
  await using t = await setUp();
  const store = await new Kvm(t.nc).create("seen");
  const crash = `
    import { connect } from "@nats-io/transport-node";
    import { Kvm } from "@nats-io/kv";
    import { MutableMsg } from "@msgpipe/msgpipe";
    import { dedupe } from "@msgpipe/msgpipe/steps";
    const store = await new Kvm(await connect({ servers: "${t.server.url}" })).open("seen");
    await dedupe(() => Deno.kill(Deno.pid, "SIGKILL"), { store, name: "n", key: () => "k", leaseMs: 500 })(new MutableMsg());`;
  assert.equal(
    (await new Deno.Command(Deno.execPath(), { args: ["eval", crash], cwd: import.meta.dirname })
      .output()).signal,
    "SIGKILL",
  );
  assert.equal((await store.status()).values, 1);
  const seen = [];
  for (const name of ["n", "n", "other"]) {
    seen.push(await outcome(dedupe((m) => m, { store, name, key: () => "k" })(message())));
  }
  assert.deepEqual(seen, ["ran", "Dropped", "ran"]);
});

Deno.test("a lease is renewed while its step runs", async () => {
  await using t = await setUp();
  const store = await new Kvm(t.nc).create("seen");
  const revision = async () => (await t.jsm.streams.info("KV_seen")).state.last_seq;
  await dedupe(tap(() => until(async () => await revision() >= 4)), {
    store,
    name: "n",
    leaseMs: 30,
  })(withId("a"));
  assert.ok(await revision() >= 5);
});

Deno.test("a message that times out while its key is made is not run", async () => {
  const slow = gate();
  let runs = 0;
  const step = dedupe(tap(() => runs++), { key: () => slow.opened.then(() => undefined) });
  await assert.rejects(new Pipeline(timeout(step, 1)).transform(message()), {
    name: "TimeoutError",
  });
  slow.open();
  await turn();
  assert.equal(runs, 0);
});

Deno.test("a key that may have been rounded is rejected, not taken for a twin", async () => {
  const pipeline = new Pipeline(dedupe(tap(() => {}), { key: (_, msg) => msg.json<number>() }));
  await pipeline.transform(message("9007199254740991"));
  await assert.rejects(pipeline.transform(message("9007199254740993")), { code: 400 });
});
