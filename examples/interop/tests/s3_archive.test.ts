import assert from "node:assert/strict";
import { gunzipSync } from "node:zlib";
import S3rver from "@20minutes/s3rver";
import { GetObjectCommand, ListObjectsV2Command, S3Client } from "@aws-sdk/client-s3";
import { AckPolicy } from "@nats-io/jetstream";
import { nanos } from "@nats-io/nats-core";
import { gate, headersOf, until } from "../../../tests/support/basics.ts";
import { setUp } from "../../../tests/support/nats.ts";
import { finish, start } from "./support/program.ts";

// The SDK must never ask a cloud's metadata address, here or in the example's process.
Deno.env.set("AWS_EC2_METADATA_DISABLED", "true");

/** A request, as the server's Koa middleware sees it. */
interface Context {
  method: string;
  status: number;
}
type Middleware = (context: Context, store: () => Promise<void>) => unknown;

const sequences = (count: number) => Array.from({ length: count }, (_, n) => n + 1);

/** NATS, and an S3 server whose uploads pass through `hook.upload`. */
async function setUpBoth() {
  await using stack = new AsyncDisposableStack();
  const nats = stack.use(await setUp());
  await nats.addStream("ORDERS");
  await nats.jsm.consumers.add("ORDERS", {
    durable_name: "s3",
    ack_policy: AckPolicy.Explicit,
    ack_wait: nanos(3000),
  });

  const directory = await Deno.makeTempDir({ prefix: "msgpipe-s3-" });
  stack.defer(() => Deno.remove(directory, { recursive: true }));
  const Bucket = "archive";
  const server = new S3rver({
    address: "127.0.0.1",
    port: 0,
    silent: true,
    // It leaves out the last slash of `/archive/`, and so miscalculates a valid signature.
    allowMismatchedSignatures: true,
    directory,
    configureBuckets: [{ name: Bucket }],
  });
  const hook: { upload: Middleware } = { upload: (_, store) => store() };
  const intercept: Middleware = (context, next) =>
    context.method === "PUT" ? hook.upload(context, next) : next();
  server.middleware.unshift(intercept);
  const endpoint = `http://127.0.0.1:${(await server.run()).port}`;
  stack.defer(() => server.close());

  const credentials = { accessKeyId: "S3RVER", secretAccessKey: "S3RVER" };
  const s3 = new S3Client({ endpoint, region: "us-east-1", credentials, forcePathStyle: true });
  stack.defer(() => s3.destroy());
  const env = {
    NATS_URL: nats.server.url,
    S3_ENDPOINT: endpoint,
    AWS_REGION: "us-east-1",
    AWS_ACCESS_KEY_ID: credentials.accessKeyId,
    AWS_SECRET_ACCESS_KEY: credentials.secretAccessKey,
    AWS_EC2_METADATA_DISABLED: "true",
    BATCH_MS: "500",
  };

  /** Each object's key and parsed lines. */
  async function objects() {
    const { Contents = [] } = await s3.send(new ListObjectsV2Command({ Bucket }));
    return Promise.all(Contents.map(async ({ Key }) => {
      const { Body } = await s3.send(new GetObjectCommand({ Bucket, Key }));
      const lines = gunzipSync(await Body!.transformToByteArray()).toString().split("\n");
      assert.equal(lines.pop(), "");
      return { key: Key!, records: lines.map((line) => JSON.parse(line)) };
    }));
  }
  const records = async () =>
    (await objects()).flatMap(({ records }) => records).sort((a, b) => a.seq - b.seq);
  const consumer = () => nats.jsm.consumers.info("ORDERS", "s3");
  return Object.assign(stack.move(), {
    nats,
    hook,
    env,
    objects,
    records,
    consumer,
    archiver: () => start(["s3_archive.ts"], env),
    archived: async () => (await records()).map(({ seq }) => seq),
    send: (count: number) =>
      Promise.all(sequences(count).map((n) => nats.js.publish("orders.new", `{"n":${n}}`))),
    settled: () => consumer().then((info) => info.num_pending + info.num_ack_pending === 0),
  });
}

Deno.test("a stream is archived in batches of gzipped NDJSON, byte for byte", async () => {
  await using t = await setUpBoth();
  await t.send(600);
  const text = "\uFEFFtwo\nlines ☕ 12345678901234567890";
  await t.nats.js.publish("orders.a/b", text, { headers: headersOf({ Shop: "north" }) });
  await t.nats.js.publish("orders.binary", Uint8Array.of(0xff, 0, 10));
  await using archiver = await t.archiver();
  await archiver.waitFor(t.settled);
  assert.deepEqual([await archiver.interrupt(), archiver.output.stderr], [0, ""]);

  const records = await t.records();
  assert.deepEqual(records.map(({ seq }) => seq), sequences(602));
  const { time } = (await t.nats.jsm.streams.getMessage("ORDERS", { seq: 601 }))!;
  const { time: archivedTime, ...rest } = records[600];
  assert(Math.abs(Date.parse(archivedTime) - time.getTime()) <= 1);
  assert.deepEqual(rest, { seq: 601, subject: "orders.a/b", headers: { Shop: ["north"] }, text });
  assert.equal(records[601].base64, "/wAK");
  const objects = await t.objects();
  assert.equal(Math.max(...objects.map(({ records }) => records.length)), 250);
  assert.match(objects[0].key, /^orders\/\d{4}-\d\d-\d\d\/0{15}1-[0-9a-f]{16}\.ndjson\.gz$/);
});

Deno.test("nothing is acked while uploads fail, and all is once they succeed", async () => {
  await using t = await setUpBoth();
  t.hook.upload = (context) => context.status = 503;
  await t.send(20);
  await using archiver = await t.archiver();
  await archiver.prints(/OUTAGE_BEGAN/);
  assert.deepEqual([(await t.consumer()).num_ack_pending, await t.objects()], [20, []]);

  t.hook.upload = (_, store) => store();
  await archiver.waitFor(t.settled);
  assert.deepEqual(await t.archived(), sequences(20));
});

Deno.test("a kill between an upload and its answer loses nothing", async () => {
  await using t = await setUpBoth();
  const killed = gate();
  let uploads = 0;
  t.hook.upload = (_, store) => store().then(() => uploads++).then(() => killed.opened);
  await t.send(600);
  await using first = await t.archiver();
  await first.waitFor(() => uploads > 0);
  await first.interrupt("SIGKILL");
  killed.open();
  assert.equal((await t.consumer()).ack_floor.stream_seq, 0);

  await using second = await t.archiver();
  await second.waitFor(t.settled);
  assert.deepEqual([...new Set(await t.archived())], sequences(600));
});

Deno.test("on SIGTERM the archiver finishes its upload, and acks", async () => {
  await using t = await setUpBoth();
  const stopping = gate();
  let uploads = 0;
  t.hook.upload = (_, store) => (uploads++, stopping.opened.then(store));
  await t.send(260);
  await using archiver = await t.archiver();
  await archiver.waitFor(async () => uploads > 0 && (await t.consumer()).num_pending === 0);
  const exit = archiver.interrupt("SIGTERM");
  await archiver.waitFor(async () => (await t.consumer()).num_waiting === 0);
  stopping.open();
  assert.deepEqual([await exit, archiver.output.stderr], [0, ""]);
  await until(t.settled);
  assert.deepEqual(await t.archived(), sequences(260));
});

Deno.test("a missing bucket or key is named before any message is taken", async () => {
  await using t = await setUpBoth();
  await t.send(1);
  for (
    const [wrong, cause] of [
      [{ S3_BUCKET: "absent" }, /cannot use the bucket absent[^]*NotFound/],
      [{ AWS_ACCESS_KEY_ID: "" }, /set AWS_ACCESS_KEY_ID/],
    ] as const
  ) {
    const { code, stderr } = await finish(["s3_archive.ts"], { ...t.env, ...wrong });
    assert.equal(code, 1);
    assert.match(stderr, cause);
  }
  assert.equal((await t.consumer()).num_pending, 1);
});
