import assert from "node:assert/strict";
import { waitingKeys } from "@msgpipe/msgpipe/jetstream";
import { tap } from "@msgpipe/msgpipe/steps";
import { failureOf, until } from "../../support/basics.ts";
import { endpoints, HOUR, ofKey, series, withParking } from "./support.ts";

Deno.test("waitingKeys lists parked and held keys, changes nothing, and retries one", async () => {
  await using t = await withParking();
  const { down, delivered, deliver } = endpoints("a", "b");
  const startedAt = Date.now();
  await using runner = await t.start(deliver, { backoff: HOUR });
  await t.send(series("a", 12));
  await until(() => runner.stats.parkedMessages === 12);
  await t.send([...series("b", 3), "c0"]);
  await until(async () => (await t.waiting({ key: "b" }))[0]?.backlog === 3);

  const writes = () =>
    Promise.all(
      ["PARKED", "KV_leases"].map(async (name) => (await t.jsm.streams.info(name)).state.last_seq),
    );
  const before = await writes();
  const listed = await t.waiting();
  assert.deepEqual(await writes(), before);
  const common = { partition: 0, attempts: 1 };
  assert.deepEqual(listed.map(({ since: _, nextAttempt: __, retryNow: ___, ...rest }) => rest), [
    { ...common, key: "a", parked: true, sequence: 1, backlog: 12, error: "a is down" },
    { ...common, key: "b", parked: false, sequence: 13, backlog: 3, error: "b is down" },
  ]);
  for (const { since, nextAttempt } of listed) {
    assert.ok(+since >= startedAt && +since <= Date.now());
    assert.ok(+nextAttempt! >= startedAt + HOUR && +nextAttempt! <= Date.now() + HOUR);
  }
  assert.deepEqual((await t.waiting({ key: "a" })).map(({ key }) => key), ["a"]);
  assert.deepEqual(await t.waiting({ key: "c" }), []);

  down.clear();
  await listed[1].retryNow();
  await until(() => delivered.includes("b2"));
  assert.deepEqual(ofKey("a", delivered), []);
  await listed[0].retryNow();
  await t.drained();
  assert.deepEqual(ofKey("a", delivered), series("a", 12));
  await until(async () => (await t.waiting()).length === 0);
});

Deno.test("any text is safe as a parked key, and is listed as it is", async () => {
  await using t = await withParking();
  const keys = [
    "",
    "a.b",
    "a:b",
    "*",
    ">",
    "a b\r\n",
    "ünï😀",
    "\ud800",
    "\ud801",
    "x".repeat(3000),
  ];
  const { down, delivered, deliver } = endpoints("a");
  await t.send(series("a", 6 * keys.length));
  const key = (msg: { string(): string }) => keys[Math.floor(Number(msg.string().slice(1)) / 6)];
  {
    await using runner = await t.start(deliver, { key });
    await until(() => runner.stats.parkedMessages === 6 * keys.length);
  }
  assert.deepEqual((await t.waiting()).map(({ key }) => key).sort(), keys.toSorted());
  assert.equal((await t.waiting({ key: "*" })).length, 1);
  down.clear();
  await using _ = await t.start(deliver, { key });
  await t.drained();
  assert.deepEqual(delivered.toSorted(), series("a", 6 * keys.length).sort());
});

Deno.test("waitingKeys refuses a consumer that does not exist, and bad options", async () => {
  await using t = await withParking();
  assert.equal((await failureOf(t.waiting({ consumer: "typo" }))).code, "CONSUMER_NOT_FOUND");
  const options = { stream: "IN", consumer: "c", store: t.store };
  assert.throws(() => waitingKeys(t.nc, { ...options, store: undefined! }), /waitingKeys: store/);
  assert.throws(() => waitingKeys(t.nc, { ...options, key: 7 as never }), /key must be text/);
});

Deno.test("without park, CONSUMER_FULL names the key that is in the way", async () => {
  await using t = await withParking();
  const { deliver } = endpoints("a", "b");
  await t.send(["b0", ...series("a", 20)]);
  await using _ = await t.start(deliver, { park: false, backoff: HOUR });
  await until(() => t.codes().length > 0);
  const { code, key, message } = Object(t.errors.at(-1));
  assert.deepEqual([code, key], ["CONSUMER_FULL", "a"]);
  assert.match(message, /Key "a" has the most, 9; .*ordered\.park/);
});

Deno.test("a waiting key's error has its causes", async () => {
  await using t = await withParking();
  const refused = new TypeError("fetch failed", { cause: new Error("connection refused") });
  await using _ = await t.start(tap(() => Promise.reject(refused)), { backoff: HOUR });
  await t.send(["a0"]);
  await until(async () => (await t.waiting()).length === 1);
  assert.equal((await t.waiting())[0].error, "fetch failed: connection refused");
});
