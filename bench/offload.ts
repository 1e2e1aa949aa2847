// `offload` and `restore` under the production set-up, against the same work written by hand.

import { jetstream } from "@nats-io/jetstream";
import { Objm } from "@nats-io/obj";
import { connect } from "@nats-io/transport-node";
import { MutableMsg } from "@msgpipe/msgpipe";
import { offload, restore } from "@msgpipe/msgpipe/steps";
import { replicating, startProduction } from "../scripts/production.ts";
import { compare } from "./compare.ts";
import { concurrently } from "./concurrently.ts";
import { race, verdict } from "./measure.ts";

await using server = await startProduction();
await using nc = replicating(await connect({ servers: server.url }));
const js = jetstream(nc, { timeout: 60_000 });
const jsm = await js.jetstreamManager();
const files = await new Objm(js).create("files");
const arrived = (data: Uint8Array) => new MutableMsg({ subject: "in", data });
const [moving, restoring] = [offload({ store: files, overBytes: 0 }), restore({ store: files })];

const nameOf = async (data: Uint8Array<ArrayBuffer>) =>
  new Uint8Array(await crypto.subtle.digest("SHA-256", data)).toHex();

/** Equal payloads share an object. */
async function writeByHand(data: Uint8Array<ArrayBuffer>): Promise<void> {
  const name = await nameOf(data);
  if (!await files.info(name)) await files.putBlob({ name }, data);
}

/** The payload is checked, and no consumer is left, which rules out `getBlob`. */
async function readByHand(name: string): Promise<void> {
  const { nuid, size, chunks } = (await files.info(name))!;
  const consumer = await js.consumers.get("OBJ_files", { filter_subjects: `$O.files.C.${nuid}` });
  const whole = new Uint8Array(size);
  let filled = 0;
  for await (const { data } of await consumer.fetch({ max_messages: chunks })) {
    whole.set(data, filled);
    filled += data.length;
  }
  await consumer.delete();
  if (await nameOf(whole) !== name) throw new Error("the object has been changed");
}

let serial = 0;
function newFile(bytes: number): Uint8Array<ArrayBuffer> {
  const file = new Uint8Array(bytes).fill(31);
  new DataView(file.buffer).setUint32(0, serial++);
  return file;
}

async function writing(
  { count, concurrency, bytes }: { count: number; concurrency: number; bytes: number },
  write: (data: Uint8Array<ArrayBuffer>) => Promise<unknown>,
): Promise<number> {
  await jsm.streams.purge("OBJ_files");
  return concurrently(count, concurrency, () => write(newFile(bytes)));
}

const LOADS = {
  "One file of 50 MB": { count: 1, concurrency: 1, bytes: 50e6 },
  "Files of 1 MB, 8 at once": { count: 40, concurrency: 8, bytes: 1e6 },
};
for (const [title, load] of Object.entries(LOADS)) {
  const perMegabyte = (nanos: number) => nanos / (load.bytes / 1e6);
  const written = await race({
    "info and putBlob": () => writing(load, writeByHand).then(perMegabyte),
    "offload": () => writing(load, (data) => moving(arrived(data))).then(perMegabyte),
  }, 3);
  compare(`${title}: writing`, written, "MB/s");

  const references: MutableMsg[] = [];
  await writing(load, async (data) => references.push(await moving(arrived(data))));
  const reading = (read: (reference: MutableMsg) => Promise<unknown>) =>
    concurrently(load.count, load.concurrency, (at) => read(references[at])).then(perMegabyte);
  const nameIn = (reference: MutableMsg) => reference.json<{ sha256: string }>().sha256;
  const read = await race({
    "a consumer, deleted afterwards": () => reading((reference) => readByHand(nameIn(reference))),
    "restore": () => reading((reference) => restoring(arrived(reference.data))),
    "getBlob, which leaves a consumer": () => reading((ref) => files.getBlob(nameIn(ref))),
  }, 15);
  compare(`${title}: reading`, read, "MB/s");
}

const thereAndBack = (count: number) =>
  writing(
    { count, concurrency: 32, bytes: 1000 },
    async (data) => restoring(await moving(arrived(data))),
  );
const each = await race({ few: () => thereAndBack(300), many: () => thereAndBack(3000) }, 3);
console.log("\nFiles of 1 KB, written and read, 32 at once");
verdict("the time of 3,000 against that of 300", 10 * each.many / each.few, { atMost: 12 });
