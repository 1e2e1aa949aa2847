import assert from "node:assert/strict";
import { setUp } from "../../../tests/support/nats.ts";
import { finish, start } from "./support/program.ts";
import { scratchFile } from "./support/scratch_file.ts";

const SAMPLE = ["run_yaml.ts", "orders.yaml", "--var", "OUT=checked"];
const ON_STREAM = ["--stream", "ORDERS", "--consumer", "checker", "--dead-letter", "dead.orders"];
const ORDER = { id: "007", region: "north", qty: 2 };
const PATIENT = { timeout: 30_000 };

Deno.test("--help prints the usage, and needs no file or server", async () => {
  const { code, stdout, stderr } = await finish(["run_yaml.ts", "--help"]);
  assert.deepEqual([code, stderr], [0, ""]);
  assert.match(stdout, /Usage:\n {2}run_yaml\.ts FILE --subject/);
});

Deno.test("on a subject, a request gets the file's result or the cause of its refusal", async () => {
  await using t = await setUp();
  const checked = t.collect("checked.>");
  await using cli = await start([...SAMPLE, "--subject", "orders.*", "--server", t.server.url], {});
  const ask = (order: unknown) => t.nc.request("orders.new", JSON.stringify(order), PATIENT);
  const refusal = async (order: unknown) => (await ask(order)).headers!.get("Nats-Service-Error");

  assert.deepEqual((await ask({ ...ORDER, card: "private" })).json(), ORDER);
  assert.match(await refusal({ ...ORDER, qty: 0 }), /qty/);
  assert.match(await refusal({ ...ORDER, region: "a b" }), /region must be one token/);
  assert.deepEqual(checked.map((msg) => [msg.subject, msg.json()]), [["checked.north", ORDER]]);
  assert.equal(await cli.interrupt(), 0);
  assert.match(cli.output.stdout, /3 received: 1 ok, 0 dropped, 2 failed, 0 shed/);
});

Deno.test("on a stream, a good message is acked and a bad one becomes a dead letter", async () => {
  await using t = await setUp();
  for (const name of ["ORDERS", "CHECKED", "DEAD"]) await t.addStream(name);
  await t.js.publish("orders.new", "not JSON");
  await t.js.publish("orders.new", JSON.stringify(ORDER));
  await using cli = await start([...SAMPLE, ...ON_STREAM], { NATS_URL: t.server.url });
  await cli.waitFor(async () => (await t.stored("CHECKED")).length > 0);
  assert.equal(await cli.interrupt(), 0);

  assert.deepEqual((await t.stored("CHECKED")).map((msg) => msg.json()), [ORDER]);
  assert.deepEqual((await t.stored("DEAD")).map((msg) => msg.string()), ["not JSON"]);
  await cli.waitFor(async () => !(await t.jsm.consumers.info("ORDERS", "checker")).num_ack_pending);
});

Deno.test("Ctrl-C finishes the message in hand, and a second one does not wait", async () => {
  await using t = await setUp();
  using file = scratchFile("steps: [{ request: { subject: slow, timeoutMs: 600000 } }]");
  const asked = t.collect("slow");
  async function interrupted() {
    const cli = await start(["run_yaml.ts", file.path, "--subject", "in"], {
      NATS_URL: t.server.url,
    });
    t.nc.publish("in", "", { reply: "out" });
    await cli.waitFor(() => asked.length > 0);
    const exit = cli.interrupt();
    await cli.prints(/Stopping/);
    return { ...cli, exit, held: asked.pop()! };
  }
  const replies = t.collect("out");

  await using patient = await interrupted();
  patient.held.respond("done");
  assert.equal(await patient.exit, 0);
  await t.nc.flush();
  assert.deepEqual(replies.map((msg) => msg.string()), ["done"]);

  await using hasty = await interrupted();
  assert.equal(await hasty.interrupt(), 130);
  await hasty.exit;
});

Deno.test("wrong arguments, a wrong file and a server that is down each name the cause", async () => {
  await using t = await setUp();
  using typos = scratchFile("steps:\n  - jsno\n  - maxBytes: lots\n");
  async function refuses(args: string[], cause: RegExp) {
    const { code, stdout, stderr } = await finish(args, { NATS_URL: t.server.url });
    assert.deepEqual([code, stdout], [1, ""]);
    assert.match(stderr, cause);
    assert.doesNotMatch(stderr, /^\s+at /m);
  }
  await refuses(["run_yaml.ts"], /one pipeline file/);
  await refuses([...SAMPLE, "--subjet", "a"], /--subjet/);
  await refuses([...SAMPLE, "--subject", "a", ...ON_STREAM], /either --subject, or --stream/);
  await refuses([...SAMPLE, "--subject", "a", "--concurrency", "many"], /--concurrency .*"many"/);
  await refuses([...SAMPLE, "--subject", "a", "--var", "OUT"], /NAME=VALUE, not "OUT"/);
  await refuses([...SAMPLE, ...ON_STREAM], /ORDERS/);
  await refuses(["run_yaml.ts", "absent.yaml", "--subject", "a"], /absent\.yaml/);
  await refuses(["run_yaml.ts", typos.path, "--subject", "a"], /line 2.*json[^]*line 3/);
  await t.nc.close();
  await t.server.halt();
  await refuses([...SAMPLE, "--subject", "a"], /cannot connect/);
});
