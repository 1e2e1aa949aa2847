import assert from "node:assert/strict";
import { gate } from "../../../tests/support/basics.ts";
import { setUp } from "../../../tests/support/nats.ts";
import { finish, launch, STOP_SIGNALS } from "./support/program.ts";

const customers = (count: number) => Array.from({ length: count }, (_, id) => ({ id, name: "A" }));
const refusal = (status: number, retryAfter = "") =>
  new Response("no", { status, headers: { "Retry-After": retryAfter } });

/** NATS, and an API that serves `api.records` in pages unless `api.answer` gives a response. */
async function setUpBoth(records: unknown[]) {
  await using stack = new AsyncDisposableStack();
  const nats = stack.use(await setUp());
  const api = {
    records,
    /** The offset that each request asked for. */
    asked: [] as number[],
    answer: (_offset: number): Response | undefined | Promise<undefined> => undefined,
  };
  // A cursor is opaque, and this one would break a query that did not encode it.
  const CURSOR = "a+b&limit=1#";
  const web = stack.use(
    Deno.serve({ hostname: "127.0.0.1", port: 0, onListen() {} }, async ({ url }) => {
      const query = new URL(url).searchParams;
      const offset = Number(query.get("cursor")?.replace(CURSOR, "") ?? 0);
      const end = offset + Number(query.get("limit"));
      api.asked.push(offset);
      return await api.answer(offset) ?? Response.json({
        items: api.records.slice(offset, end),
        next: end < api.records.length ? `${CURSOR}${end}` : null,
      });
    }),
  );
  // In this time zone, a date that is read as local time is nine hours early.
  const env = {
    NATS_URL: nats.server.url,
    API_URL: `http://127.0.0.1:${web.addr.port}/`,
    TZ: "Asia/Tokyo",
  };
  return Object.assign(stack.move(), {
    nats,
    api,
    launch: () => launch(["import_api.ts"], env),
    finish: () => finish(["import_api.ts"], env),
    stored: async () =>
      (await nats.stored("CUSTOMERS")).map((msg) => msg.json<{ id: number }>())
        .sort((a, b) => a.id - b.id),
  });
}

Deno.test("every page is stored, and a rerun stores only what has changed", async () => {
  await using t = await setUpBoth(customers(250));
  assert.deepEqual(await t.finish(), {
    code: 0,
    stdout: "",
    stderr: "250 records: 250 stored, 0 unchanged, 0 failed\n",
  });
  assert.deepEqual([t.api.asked, await t.stored()], [[0, 100, 200], customers(250)]);
  // With no message id, nothing here can depend on the duplicate window.
  const [first] = await t.nats.stored("CUSTOMERS");
  assert(!first.header?.has("Nats-Msg-Id"));

  t.api.records = [{ id: 250 }, { id: 250 }, { id: 0, name: "B" }, ...customers(250).slice(1)];
  assert.equal((await t.finish()).stderr, "252 records: 2 stored, 250 unchanged, 0 failed\n");
  assert.equal((await t.stored()).length, 252);
});

Deno.test("a page is not asked for again before its Retry-After, in seconds or as a date", async () => {
  await using t = await setUpBoth(customers(250));
  let notBefore = 0;
  let early = 0;
  t.api.answer = (offset) => {
    if (Date.now() < notBefore) early++;
    if (t.api.asked.filter((other) => other === offset).length > 1) return;
    if (offset === 200) return refusal(500, "nonsense");
    notBefore = offset === 0 ? Date.now() + 1000 : (Math.ceil(Date.now() / 1000) + 1) * 1000;
    return refusal(429, offset === 0 ? "1" : new Date(notBefore).toUTCString());
  };
  assert.equal((await t.finish()).code, 0);
  assert.deepEqual([early, t.api.asked], [0, [0, 0, 100, 100, 200, 200]]);
  assert.deepEqual(await t.stored(), customers(250));
});

Deno.test("a Retry-After in either of HTTP's obsolete date forms is read as GMT", async () => {
  await using t = await setUpBoth(customers(1));
  const inAnHour = new Date(Date.now() + 3_600_000);
  const [weekday, day, month, year, time] = inAnHour.toUTCString().split(/,? /);
  const longWeekday = inAnHour.toLocaleDateString("en", { weekday: "long", timeZone: "UTC" });
  const asctime = `${weekday} ${month} ${day.replace(/^0/, " ")} ${time} ${year}`;
  const rfc850 = `${longWeekday}, ${day}-${month}-${year.slice(2)} ${time} GMT`;
  for (const date of [asctime, rfc850]) {
    t.api.answer = () => refusal(429, date);
    assert.match((await t.finish()).stderr, /asks for too long a wait/);
  }
});

Deno.test("a page whose body breaks off is asked for again", async () => {
  await using t = await setUpBoth(customers(3));
  const broken = () => new Response(new ReadableStream({ pull: (body) => body.error("cut") }));
  t.api.answer = () => t.api.asked.length === 1 ? broken() : undefined;
  const { code, stderr } = await t.finish();
  assert.match(stderr, /failed: .*; waiting 100 ms/);
  assert.deepEqual([code, await t.stored()], [0, customers(3)]);
});

Deno.test("a rerun after a kill completes the import, and doubles nothing", async () => {
  await using t = await setUpBoth(customers(450));
  const killed = gate();
  t.api.answer = (offset) => offset === 200 ? killed.opened.then(() => undefined) : undefined;
  await using first = t.launch();
  await first.waitFor(() => t.api.asked.includes(200));
  await first.interrupt("SIGKILL");
  killed.open();
  assert((await t.stored()).length > 100);

  assert.equal((await t.finish()).code, 0);
  assert.deepEqual(await t.stored(), customers(450));
});

for (const signal of STOP_SIGNALS) {
  Deno.test(`${signal} ends a long wait for the API, with true totals`, async () => {
    await using t = await setUpBoth(customers(250));
    t.api.answer = (offset) => offset === 100 ? refusal(429, "600") : undefined;
    await using program = t.launch();
    await program.prints(/answered 429; waiting/);
    assert.equal(await program.interrupt(signal), 2);
    assert.match(program.output.stderr, RegExp(`100 stored.*\n.*interrupted by ${signal}\n$`));
    assert.deepEqual(await t.stored(), customers(100));
  });
}

Deno.test("an id stays one token of its subject, and a bad record is reported", async () => {
  const good = ["a.b c", "*", ">", "a\r\nb", "☕".repeat(100)].map((id) => ({ id }));
  const bad = [{ id: "" }, { id: 2 ** 53 }, { name: "no id" }, null];
  await using t = await setUpBoth([...bad, ...good]);
  const { code, stdout, stderr } = await t.finish();
  assert.deepEqual([code, stderr], [1, "9 records: 5 stored, 0 unchanged, 4 failed\n"]);
  const reported = stdout.trim().split("\n").map((line) => JSON.parse(line).record);
  assert.deepEqual(new Set(reported), new Set(bad));
  for (const msg of await t.nats.stored("CUSTOMERS")) {
    assert.deepEqual(msg.subject.split(".").map(decodeURIComponent), [
      "customers",
      msg.json<{ id: string }>().id,
    ]);
  }
});

Deno.test("an answer that waiting cannot mend ends the import with its cause", async () => {
  await using t = await setUpBoth([]);
  const causes: [() => Response, RegExp][] = [
    [() => refusal(401), /answered 401/],
    [() => refusal(429, "86400"), /too long a wait/],
    [() => new Response("<html>"), /not valid JSON/],
    [() => Response.json({ items: [] }), /is not a page[^]*next/],
    [() => Response.json({ items: [], next: "1" }), /leads to itself/],
  ];
  for (const [answer, cause] of causes) {
    t.api.answer = answer;
    const { code, stderr } = await t.finish();
    assert.equal(code, 2);
    assert.match(stderr, cause);
  }
  assert.deepEqual(t.api.asked, [0, 0, 0, 0, 0, 1]);
});
