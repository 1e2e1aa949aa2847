import assert from "node:assert/strict";
import { Kvm } from "@nats-io/kv";
import { withStreams } from "../jetstream/streams.ts";
import { numbers } from "../support/dead_letters.ts";
import { setUp } from "../support/nats.ts";
import { commandFor, ORDERS } from "./support.ts";

const ON_STREAM = ["--stream", "IN", "--consumer", "c", "--dead-letter", "dead.in"];
const ORDER = { id: "007", region: "north", qty: 2 };
const PATIENT = { timeout: 30_000 };
const RUNNING = /Running|"started"/;

async function get(url: string): Promise<[number, string]> {
  const response = await fetch(url);
  return [response.status, await response.text()];
}

Deno.test("on a subject, a request gets the file's result, and --http answers on loopback", async () => {
  await using t = await setUp();
  using cli = commandFor(t.server);
  const checked = t.collect("checked.>");
  await using app = cli.launch([
    "run",
    ...ORDERS,
    "--subject",
    "orders.*",
    "--queue",
    "q",
    "--http",
    "0",
  ]);
  await app.prints(RUNNING);
  const ask = (order: unknown) => t.nc.request("orders.new", JSON.stringify(order), PATIENT);
  assert.deepEqual((await ask({ ...ORDER, card: "private" })).json(), ORDER);
  assert.match((await ask({ ...ORDER, qty: 0 })).headers!.get("Nats-Service-Error"), /qty/);
  assert.deepEqual(checked.map((msg) => [msg.subject, msg.json()]), [["checked.north", ORDER]]);

  const [url] = app.output.stdout.match(/http:\/\/127\.0\.0\.1:\d+/)!;
  // A client that connects and sends nothing must not hold up the stop.
  using _silent = await Deno.connect({ hostname: "127.0.0.1", port: Number(new URL(url).port) });
  assert.equal((await get(`${url}/readyz`))[0], 200);
  assert.match(
    (await get(`${url}/metrics`))[1],
    /step="validate".*outcome="rejected"\} 1[^]*ok_total\{runner="q"\} 1/,
  );
  await cli.refuses(
    ["run", ...ORDERS, "--subject", "a", "--http", new URL(url).port],
    5,
    /cannot listen/,
  );
  await t.server.halt();
  await app.waitFor(async () => (await get(`${url}/readyz`))[0] === 503);
  assert.equal((await get(`${url}/healthz`))[0], 200);

  assert.equal(await app.interrupt("SIGTERM"), 0);
  assert.match(app.output.stdout, /2 received: 1 ok, 0 dropped, 1 failed/);
  assert.match(app.output.stderr, /validate failed on orders.new: 400 .*qty/);
});

Deno.test("with --no-reply, it runs a request and leaves the answer to others", async () => {
  await using t = await setUp();
  using cli = commandFor(t.server);
  const [checked, replies] = [t.collect("checked.>"), t.collect("inbox")];
  await using app = cli.launch(["run", ...ORDERS, "--subject", "orders.*", "--no-reply"]);
  await app.prints(RUNNING);
  for (const qty of [0, 2]) {
    t.nc.publish("orders.new", JSON.stringify({ ...ORDER, qty }), { reply: "inbox" });
  }
  await app.waitFor(() => checked.length === 1);
  assert.equal(await app.interrupt("SIGTERM"), 0);
  await t.nc.flush();
  assert.deepEqual(replies, []);
  await cli.refuses(["run", ...ORDERS, ...ON_STREAM, "--no-reply"], 2, /goes with --subject/);
});

Deno.test("on a stream, it makes the consumer, acks or dead-letters, and fails when that is deleted", async () => {
  await using t = await withStreams();
  using cli = commandFor(t.server);
  await t.send("not JSON \x1b[2J", JSON.stringify(ORDER));
  const consumer = ["--filter", "in.a", "--ack-wait", "1m", "--max-ack-pending", "7"];
  await using app = cli.launch(["run", ...ORDERS, ...ON_STREAM, ...consumer, "--json"]);
  await app.prints(RUNNING);
  await t.settled();
  const { config } = await t.jsm.consumers.info("IN", "c");
  assert.deepEqual([config.filter_subject, config.ack_wait, config.max_ack_pending], [
    "in.a",
    60e9,
    7,
  ]);
  assert.deepEqual(await t.texts("DEAD"), ["not JSON \x1b[2J"]);
  await cli.refuses(
    ["run", ...ORDERS, ...ON_STREAM, "--ack-wait", "2m", "--on-drift", "refuse"],
    5,
    /ack_wait/,
  );

  await t.jsm.consumers.delete("IN", "c");
  assert.notEqual(await app.exitCode(), 0);
  const { stats } = JSON.parse(app.output.stdout.trim().split("\n").at(-1)!);
  assert.deepEqual([stats.state, stats.ok, stats.dead], ["failed", 1, 1]);
  const lines = app.output.stderr.split("\n").slice(0, 2).map((line) => JSON.parse(line));
  assert.deepEqual(
    lines.map((
      { event, step, stream, sequence, attempt },
    ) => [event, step, stream, sequence, attempt]),
    [
      ["failed", "json", "IN", 1, 1],
      ["dead", undefined, "IN", 1, 1],
    ],
  );
  assert.ok(!app.output.stderr.includes("\x1b"));
});

for (const signal of ["SIGINT", "SIGTERM"] as const) {
  Deno.test(`${signal} finishes the message in hand; a second one, or the timeout, does not wait`, async () => {
    await using t = await setUp();
    using cli = commandFor(t.server);
    const file = cli.file(
      "slow.yaml",
      "steps: [{ request: { subject: slow, timeoutMs: 600000 } }]",
    );
    const [asked, replies] = [t.collect("slow"), t.collect("out")];
    async function stop(flags: string[], then: (app: ReturnType<typeof cli.launch>) => unknown) {
      await using app = cli.launch(["run", file, "--subject", "in", ...flags]);
      await app.prints(RUNNING);
      asked.length = 0;
      t.nc.publish("in", "", { reply: "out" });
      await app.waitFor(() => asked.length > 0);
      app.child.kill(signal);
      await app.prints(/Stopping/);
      then(app);
      return await app.exitCode();
    }
    assert.equal(await stop([], () => asked[0].respond("done")), 0);
    assert.equal(await stop([], (app) => app.child.kill(signal)), 130);
    assert.equal(await stop(["--stop-timeout", "0s"], () => {}), 0);
    await t.nc.flush();
    assert.deepEqual(
      replies.map((msg) => msg.string() || msg.headers!.get("Nats-Service-Error-Code")),
      ["done", "503"],
    );
  });
}

Deno.test("--max-wait refuses a request that waits behind a slow one", async () => {
  await using t = await setUp();
  using cli = commandFor(t.server);
  const file = cli.file("slow.yaml", "steps: [{ request: { subject: slow, timeoutMs: 600000 } }]");
  const asked = t.collect("slow");
  await using app = cli.launch(["run", file, "--subject", "in", "--max-wait", "200ms"]);
  await app.prints(RUNNING);
  t.nc.publish("in");
  await app.waitFor(() => asked.length > 0);
  const { headers } = await t.nc.request("in", "", PATIENT);
  assert.match(headers!.get("Nats-Service-Error"), /waited more than 200 ms/);
});

Deno.test("an outage is waited out by default, live and ready, and not with --no-outage", async () => {
  await using t = await withStreams();
  using cli = commandFor(t.server);
  const args = [
    "run",
    cli.file("p.yaml", "steps: [persist: later.a]"),
    ...ON_STREAM,
    "--attempts",
    "2",
  ];
  await t.send(...numbers(30));
  await using app = cli.launch([...args, "--http", "127.0.0.1:0", "--outage-backoff", "5ms,20ms"]);
  await app.prints(/an outage has begun/);
  await app.prints(RUNNING);
  const [status, health] = await get(`${app.output.stdout.match(/http:\S+/)}/readyz`);
  assert.deepEqual([status, JSON.parse(health).live, JSON.parse(health).runners[0].outage], [
    200,
    true,
    true,
  ]);
  await t.addStream("LATER");
  await t.settled();
  assert.deepEqual([
    await app.interrupt(),
    (await t.stored("LATER")).length,
    await t.stored("DEAD"),
  ], [0, 30, []]);

  await t.jsm.streams.delete("LATER");
  await t.send(...numbers(30));
  await using plain = cli.launch([...args, "--no-outage", "--backoff", "1ms"]);
  await plain.waitFor(async () => (await t.jsm.streams.info("DEAD")).state.messages === 30);
  assert.doesNotMatch(plain.output.stderr, /outage/);
});

Deno.test("--ordered and --key keep a key's order, and a process that stands by is ready", async () => {
  await using t = await withStreams();
  using cli = commandFor(t.server);
  const file = cli.file(
    "p.yaml",
    "steps: [json, { request: { subject: ask, into: ok } }, { persist: out.a }]",
  );
  const args = [
    "run",
    file,
    ...ON_STREAM,
    "--ordered",
    "leases",
    "--lease",
    "5s",
    "--key",
    "{{user}}",
  ]
    .concat(
      "--concurrency",
      "4",
      "--attempts",
      "infinite",
      "--backoff",
      "5ms",
      "--no-outage",
      "--http",
      "0",
    );
  await cli.refuses(args, 5, /no KV bucket leases; create it/);
  await new Kvm(t.nc).create("leases");
  let isStuck = true;
  t.nc.subscribe("ask", {
    callback: (_, msg) => void msg.respond(isStuck && msg.string().includes("a1") ? "" : "true"),
  });
  const names = async () => (await t.stored("OUT")).map((msg) => msg.json<{ name: string }>().name);
  await t.send(...["a1", "a2", "b1", "b2"].map((name) => JSON.stringify({ user: name[0], name })));

  await using owner = cli.launch(args);
  await owner.waitFor(async () => (await names()).length >= 2);
  await using standby = cli.launch(args);
  await standby.prints(RUNNING);
  const [status, health] = await get(`${standby.output.stdout.match(/http:\S+/)}/readyz`);
  assert.deepEqual([status, JSON.parse(health).runners[0].partitions], [200, []]);
  isStuck = false;
  await t.settled();
  assert.deepEqual(await names(), ["b1", "b2", "a1", "a2"]);
});

Deno.test("wrong arguments and a set-up that cannot work each name the cause", async () => {
  await using t = await setUp({
    config:
      `authorization { users: [{ user: u, password: p, permissions: { subscribe: { deny: secret } } }] }`,
  }, { user: "u", pass: "p" });
  using cli = commandFor({ url: t.server.url.replace("//", "//u:p@") });
  const [onSubject, onStream] = [["run", ...ORDERS, "--subject", "a"], [
    "run",
    ...ORDERS,
    ...ON_STREAM,
  ]];
  await cli.refuses(["run"], 2, /one pipeline file/);
  await cli.refuses([...onSubject, ...ON_STREAM], 2, /either --subject, or --stream/);
  await cli.refuses([...onSubject, "--attempts", "3"], 2, /--attempts goes with --stream/);
  await cli.refuses([...onSubject, "--concurrency", "many"], 2, /--concurrency .*"many"/);
  await cli.refuses([...onSubject, "--key", "fixed"], 2, /--key: .*a field in it/);
  await cli.refuses([...onSubject, "--subject", "*"], 2, /overlap/);
  await cli.refuses([...onSubject, "--http", "web"], 2, /PORT or HOST:PORT/);
  await cli.refuses(onStream.slice(0, -2), 2, /--dead-letter SUBJECT or --no-dead-letter/);
  await cli.refuses([...onStream, "--partitions", "4"], 2, /needs --ordered/);
  await cli.refuses([...onStream, "--ordered", "b", "--park", "parked"], 2, /--park needs --key/);
  await cli.refuses(onStream, 5, /no stream "IN"/);
  await cli.refuses(["run", ...ORDERS, "--subject", "secret"], 4, /Permissions Violation/);
});
