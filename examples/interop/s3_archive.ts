// Archives a stream to S3 as batches of gzipped NDJSON. A message is acked only after its upload.

import { Buffer, isUtf8 } from "node:buffer";
import { createHash } from "node:crypto";
import process from "node:process";
import { promisify } from "node:util";
import { gzip } from "node:zlib";
import { HeadBucketCommand, PutObjectCommand, S3Client } from "@aws-sdk/client-s3";
import { jetstreamManager, type JsMsg } from "@nats-io/jetstream";
import { connect } from "@nats-io/transport-node";
import type { MutableMsg } from "@msgpipe/msgpipe";
import { consume } from "@msgpipe/msgpipe/jetstream";
import { batch } from "@msgpipe/msgpipe/steps";

const {
  NATS_URL = "nats://127.0.0.1:4222",
  S3_ENDPOINT = "http://127.0.0.1:9000",
  S3_BUCKET = "archive",
  AWS_REGION = "us-east-1",
  AWS_ACCESS_KEY_ID: accessKeyId,
  AWS_SECRET_ACCESS_KEY: secretAccessKey,
  BATCH_MS = "10000",
} = process.env;
if (!accessKeyId || !secretAccessKey) {
  throw new Error("set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY");
}
if (!/^\d+$/.test(BATCH_MS)) throw new Error("BATCH_MS must be a whole number");
const BATCH_SIZE = 250;

const s3 = new S3Client({
  endpoint: S3_ENDPOINT,
  region: AWS_REGION,
  credentials: { accessKeyId, secretAccessKey },
  forcePathStyle: true,
});
await s3.send(new HeadBucketCommand({ Bucket: S3_BUCKET })).catch((cause) => {
  throw new Error(`cannot use the bucket ${S3_BUCKET} at ${S3_ENDPOINT}`, { cause });
});

/** What one line holds. The payload is kept byte for byte: as text if it is UTF-8. */
function toRecord(msg: MutableMsg) {
  const { seq, time } = msg.source as JsMsg;
  const bytes = Buffer.from(msg.data);
  const payload = isUtf8(bytes) ? { text: bytes.toString() } : { base64: bytes.toString("base64") };
  const headers = Object.fromEntries(msg.headers ?? []);
  return { seq, time: time.toISOString(), subject: msg.subject, headers, ...payload };
}

async function upload(msgs: MutableMsg[]): Promise<void> {
  const records = msgs.map(toRecord).sort((a, b) => a.seq - b.seq);
  const ndjson = records.map((record) => `${JSON.stringify(record)}\n`).join("");
  // Redeliveries are batched anew. The hash keeps such a batch from replacing a different one.
  const hash = createHash("sha256").update(ndjson).digest("hex").slice(0, 16);
  const [{ seq, time }] = records;
  const put = new PutObjectCommand({
    Bucket: S3_BUCKET,
    Key: `orders/${time.slice(0, 10)}/${`${seq}`.padStart(16, "0")}-${hash}.ndjson.gz`,
    Body: await promisify(gzip)(ndjson),
    ContentType: "application/gzip",
  });
  await s3.send(put, { abortSignal: AbortSignal.timeout(60_000) });
}

const nc = await connect({ servers: NATS_URL, maxReconnectAttempts: -1 });
const { streams } = await jetstreamManager(nc);
await streams.add({ name: "ORDERS", subjects: ["orders.>"] });
await streams.add({ name: "DEAD", subjects: ["dead.>"] });

const runner = await consume(nc, batch(upload, { size: BATCH_SIZE, ms: Number(BATCH_MS) }), {
  stream: "ORDERS",
  consumer: { durable_name: "s3" },
  deadLetter: "dead.archive",
  attempts: 50,
  outage: true,
  // One batch fills while another is uploaded.
  concurrency: 2 * BATCH_SIZE,
});
for (const signal of ["SIGINT", "SIGTERM"]) process.once(signal, () => runner.stop());
console.log(`Archiving orders.> to the bucket ${S3_BUCKET}`);

await runner.done;
s3.destroy();
await nc.close();
