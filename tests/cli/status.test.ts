import assert from "node:assert/strict";
import { Kvm } from "@nats-io/kv";
import { tap } from "@msgpipe/msgpipe/steps";
import { durationOf } from "../../cli/status/view.ts";
import { withPartitions } from "../jetstream/ordered/support.ts";
import { withStreams } from "../jetstream/streams.ts";
import { until } from "../support/basics.ts";
import { numbers } from "../support/dead_letters.ts";
import { commandFor } from "./support.ts";

const STATUS = ["status", "IN", "c", "--ordered", "leases"];

Deno.test("a duration is shown in its two largest units", () => {
  const shown = [-5, 400, 59_600, 61_000, 3_601_000, 7_500_000, 90_000_000].map(durationOf);
  assert.deepEqual(shown, ["0s", "0s", "1m", "1m1s", "1h", "2h5m", "1d1h"]);
});

Deno.test("status lists the partitions and the waiting keys, the longest wait first, and retries one", async () => {
  await using t = await withPartitions(2);
  using cli = commandFor(t.server);
  const down = new Set(["a", "b"]);
  const ran: string[] = [];
  const step = tap((_, msg) => {
    if (down.has(msg.string()[0])) throw new Error(`${msg.string()[0]} is down\x1b[2J`);
    ran.push(msg.string());
  });
  await using runner = await t.start(step, { key: (msg) => msg.string()[0], backoff: 3_600_000 });
  await t.send("b1");
  await until(async () => (await cli.json(STATUS)).keys.length === 1);
  await t.send("a1 c1");
  let status = await cli.json(STATUS);
  await until(async () => status.keys.length === 2 || void (status = await cli.json(STATUS)));

  assert.deepEqual(
    status.keys.map((
      one: Record<string, unknown>,
    ) => [one.key, one.parked, one.attempts, one.error]),
    [["b", false, 1, "b is down\x1b[2J"], ["a", false, 1, "a is down\x1b[2J"]],
  );
  const text = await cli.ok([...STATUS, "--limit", "1"]);
  assert.match(text, /^CONSUMER +BACKLOG +UNACKED +OWNER\nc-0 +0 +1 +\w+\nc-1 +0 +1 +\w+\n/);
  assert.match(text, /^b +1 +1 +no +1 +\w+ +in (?:1h|5\dm\w*) +b is down\\u001b\[2J$/m);
  assert.match(text, /\n2 keys waiting, with 2 messages; raise --limit to see more than 1\.\n$/);

  down.clear();
  assert.match(await cli.ok([...STATUS, "--key", "a", "--retry-now"]), /\n1 key waiting/);
  await until(() => ran.includes("a1"));
  assert.deepEqual(ran, ["c1", "a1"]);
  const printed = await cli.refuses([...STATUS, "--key", "c", "--retry-now"], 1, /not waiting/);
  assert.match(printed, /Key c is not parked, and has no wait/);

  await runner.stop();
  assert.match(await cli.ok(STATUS), /^c-1 .*\(no worker\)$[^]*^b +1 /m);
});

Deno.test("run --park moves a key aside, and its metrics and status count it", async () => {
  await using t = await withStreams();
  using cli = commandFor(t.server);
  await new Kvm(t.nc).create("leases");
  const args = [
    ["run", cli.file("p.yaml", "steps: [json, { request: { subject: ask } }]")],
    ["--stream", "IN", "--consumer", "c", "--dead-letter", "dead.in", "--max-ack-pending", "10"],
    ["--ordered", "leases", "--key", "{{user}}", "--park", "parked"],
    ["--backoff", "1h", "--no-outage", "--http", "0"],
  ].flat();
  await cli.refuses(args, 5, /no stream stores .*"parked"/);
  await t.addStream("PARKED");
  await t.send(...numbers(30).map((n) => `{"user":"acme","n":${n}}`));

  await using app = cli.launch(args);
  await app.prints(/Running/);
  const url = `${app.output.stdout.match(/http:\S+/)}/metrics`;
  let metrics = "";
  await app.waitFor(async () =>
    (metrics = await (await fetch(url)).text()).includes(`parked_messages{runner="c"} 30\n`)
  );
  assert.match(metrics, /^msgpipe_runner_parked_keys\{runner="c"\} 1$/m);
  assert.doesNotMatch(metrics, /acme/);
  assert.match(await cli.ok(STATUS), /^acme +0 +30 +yes +1 [^]*; 30 messages parked\.$/m);
});

Deno.test("status shows a plain consumer, and names what is wrong or missing", async () => {
  await using t = await withStreams();
  using cli = commandFor(t.server);
  await new Kvm(t.nc).create("leases");
  await t.jsm.consumers.add("IN", {
    durable_name: "c",
    ack_policy: "explicit",
    max_ack_pending: 1,
  });
  await t.send("1", "2", "3");
  await (await t.js.consumers.get("IN", "c")).next();
  assert.match(
    await cli.ok(["status", "IN", "c"]),
    /^CONSUMER +BACKLOG +UNACKED\nc +2 +1 \(full\)\n$/,
  );

  await cli.refuses(["status", "IN"], 2, /a stream and a consumer/);
  await cli.refuses([...STATUS, "--retry-now"], 2, /--retry-now needs --key/);
  await cli.refuses(["status", "NI", "c"], 5, /there is no stream NI/);
  await cli.refuses(["status", "IN", "d"], 5, /no consumer d; if it has partitions/);
  await cli.refuses(STATUS, 5, /no ordered worker .* has used that bucket/);
});
