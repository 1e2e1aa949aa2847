import assert from "node:assert/strict";
import type { StreamConfig } from "@nats-io/jetstream";
import { type MutableMsg, Pipeline } from "@msgpipe/msgpipe";
import { infoOf, redrive, schedule } from "@msgpipe/msgpipe/jetstream";
import { each, guard, items, json, retry, tap, when } from "@msgpipe/msgpipe/steps";
import { testConnection } from "@msgpipe/msgpipe/testing";
import { message, until } from "../../support/basics.ts";
import { isAtLeast, testSince } from "../../support/nats.ts";
import { withStreams } from "../streams.ts";

const HOUR = 3_600_000;
const waitOn = "later.wait";

/** As `withStreams`, with a stream LATER that allows schedules. */
async function withSchedules(config: Partial<StreamConfig> = {}) {
  const t = await withStreams();
  await t.addStream("LATER", { allow_msg_schedules: true, ...config });
  const on = async (start: string) =>
    (await t.stored("LATER")).filter(({ subject }) => subject.startsWith(start));
  return { ...t, due: () => on("later.due"), waiting: () => on(`${waitOn}.mp1`) };
}

testSince("2.12", "a message comes when it is due, and one of the past comes now", async () => {
  await using t = await withSchedules();
  const at = Date.now() + 700;
  const times = { number: at, text: new Date(at).toISOString(), past: new Date(-1e14), zero: 0 };
  for (const [name, time] of Object.entries(times)) {
    const step = schedule(t.nc, "later.due", { waitOn, at: time, headers: { Kind: name } });
    await step(message(name, { headers: { Tenant: "acme" } }));
  }
  await schedule(t.nc, () => "later.due.b", { waitOn, delayMs: at - Date.now() })(message("delay"));
  await t.server.halt();
  await t.server.start();
  await until(() => t.nc.flush().then(() => true, () => false));
  await until(async () => (await t.due().catch(() => [])).length === 5);
  for (const msg of await t.due()) {
    if (!/past|zero/.test(msg.string())) assert.ok(msg.time.getTime() >= at, msg.string());
    if (msg.string() === "delay") continue;
    assert.deepEqual([msg.header.get("Kind"), msg.header.get("Tenant")], [msg.string(), "acme"]);
  }
  assert.deepEqual(await t.waiting(), []);
});

for (const retention of ["limits", "workqueue"] as const) {
  testSince(
    "2.12",
    `any key replaces or cancels its own schedule alone (${retention})`,
    async () => {
      await using t = await withSchedules({ retention });
      const step = new Pipeline(
        json<{ key: string; ms: number | null }>(),
        schedule(t.nc, "later.due", { waitOn, key: ({ key }) => key, delayMs: ({ ms }) => ms }),
      );
      const send = (key: string, ms: number | null) =>
        step.transform(message(JSON.stringify({ key, ms })));
      const long = "é".repeat(5000);
      const keys = [
        "a.b",
        "a:b",
        "a=3a;b",
        "a b\r\n",
        "*",
        ">",
        "\ud800",
        "\ud801",
        long,
        `${long}!`,
      ];
      for (const key of [...keys, ...keys]) await send(key, HOUR);
      const subjects = (await t.waiting()).map(({ subject }) => subject.split(".").length);
      assert.deepEqual(subjects, keys.map(() => 3));

      for (const key of ["never scheduled", ...keys.slice(2)]) await send(key, null);
      await send(keys[0], 0);
      await until(async () => (await t.due()).length);
      const keysIn = (msgs: { data: Uint8Array; json<T>(): T }[]) =>
        msgs.map((msg) => msg.data.length ? msg.json<{ key: string }>().key : "one cancellation");
      assert.deepEqual(keysIn(await t.due()), [keys[0]]);
      assert.deepEqual(keysIn(await t.waiting()), [keys[1], "one cancellation"]);
    },
  );
}

testSince("2.12", "each part is published once, under retry, when and redelivery", async () => {
  await using t = await withSchedules();
  const soon = schedule(t.nc, "later.due", { waitOn, delayMs: (n: number) => n === 3 ? null : 0 });
  let tries = 0;
  const flaky = retry(new Pipeline(soon, tap(() => assert.ok(++tries % 2 === 0))), { backoff: 0 });
  await t.send("[1,1,0,3,2]");
  await using _ = await t.start(
    new Pipeline(
      json<number[]>(),
      each(items(), when((n) => n > 0, flaky)),
      tap(async (_, msg) => {
        await until(async () => (await t.waiting()).length === 0);
        assert.ok(infoOf(msg)!.redelivered);
      }),
    ),
  );
  await t.settled();
  assert.deepEqual((await t.due()).map((msg) => msg.string()), ["1", "1", "2"]);
});

testSince("2.12", "a due message can be redriven, and a cancellation is not repeated", async () => {
  await using t = await withSchedules();
  const key = () => "k";
  const cancel = schedule(t.nc, "later.due", { waitOn, key, at: () => null });

  await cancel(message());
  await schedule(t.nc, "later.due", { waitOn, key, delayMs: 0 })(message("due"));
  let isBroken = true;
  await using runner = await t.start(guard(() => !isBroken), {
    stream: "LATER",
    consumer: { durable_name: "c", filter_subject: "later.due" },
  });
  await until(() => runner.stats.dead);

  await t.send("cancel");
  await using _ = await t.start(
    new Pipeline(cancel, async (msg: MutableMsg) => {
      if (infoOf(msg)!.redelivered) return msg;
      await schedule(t.nc, "later.due", { waitOn, key, delayMs: HOUR })(message("again"));
      throw new Error("the first delivery fails");
    }),
  );
  await t.settled();
  isBroken = false;
  assert.equal((await redrive(t.nc, { stream: "DEAD" })).sent, 1);
  await until(() => runner.stats.ok);
  assert.deepEqual((await t.waiting()).map((msg) => msg.string()), ["", "again"]);
});

Deno.test("a stream or a server that cannot schedule is named, and stores nothing", async () => {
  await using t = await withStreams();
  const send = (name: string) =>
    schedule(t.nc, `${name}.due`, { waitOn: `${name}.wait`, delayMs: 0 })(message());
  await assert.rejects(send("none"), { name: "Error", message: /no stream stores none.wait.\*/ });
  await assert.rejects(send("out"), {
    name: "Error",
    message: isAtLeast("2.12") ? /set its allow_msg_schedules/ : /needs nats-server 2.12/,
  });
  assert.deepEqual(await t.stored("OUT"), []);
});

testSince(
  "2.12",
  "a stream that would lose the schedule is refused until it is fixed",
  async () => {
    await using t = await withSchedules({ max_age: HOUR * 1e6 });
    const to = (subject: string, delayMs = 0, on = waitOn) =>
      schedule(t.nc, () => subject, { waitOn: on, delayMs });
    await assert.rejects(to("later.due", HOUR)(message()), { code: 400, message: /max_age/ });
    for (const subject of ["out.a", `${waitOn}.a`]) {
      await assert.rejects(to(subject)(message()), { code: 400, message: /one of stream "LATER"/ });
    }
    const cases: [string, Partial<StreamConfig>, RegExp][] = [
      ["A", { retention: "interest" }, /interest retention/],
      ["B", { subject_transform: { src: "b.wait.*", dest: "b.one" } }, /transforms b.wait/],
      ["C", { retention: "workqueue" }, /consumer "all" reads c.wait/],
    ];
    let step = to("");
    for (const [name, config, text] of cases) {
      await t.addStream(name, { allow_msg_schedules: true, ...config });
      await t.jsm.consumers.add(name, { durable_name: "all", ack_policy: "explicit" });
      step = to(`${name.toLowerCase()}.due`, HOUR, `${name.toLowerCase()}.wait`);
      await assert.rejects(step(message()), { name: "Error", message: text });
    }
    await t.jsm.consumers.delete("C", "all");
    await step(message());
    assert.equal((await t.stored("C")).length, 1);
  },
);

Deno.test("a time or a key that makes no sense is refused, with the cause", async () => {
  await using nc = testConnection();
  const far = Date.UTC(2263, 0);
  const bad = [undefined, NaN, new Date(NaN), far, "soon", "2027-02-30", "2027-01-01T09:00", {}];
  for (const at of bad) {
    const step = schedule(nc, "a", { waitOn, at: () => at as Date });
    await assert.rejects(step(message()), { code: 400, message: /at must be a Date/ });
    assert.throws(() => schedule(nc, "a", { waitOn, at: at as Date }), TypeError);
  }
  for (const ms of ["5", Infinity, far]) {
    const step = schedule(nc, "a", { waitOn, delayMs: () => ms as number });
    await assert.rejects(step(message()), { code: 400, message: /delayMs must be/ });
  }
  const keyless = schedule(nc, "a", { waitOn, delayMs: 1, key: () => "" });
  await assert.rejects(keyless(message()), { code: 400, message: /a key must be/ });
  assert.throws(() => schedule(nc, "a", { waitOn, at: 1, delayMs: 1 }), /one of at and delayMs/);
  assert.throws(() => schedule(nc, "a", { at: 1 } as never), /waitOn must be/);
  assert.throws(() => schedule(nc, `${waitOn}.a`, { waitOn, at: 1 }), /outside waitOn/);
});
