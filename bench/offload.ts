// `offload` and `restore`, against the object store's own put and get.

import { Objm } from "@nats-io/obj";
import { connect } from "@nats-io/transport-node";
import { MutableMsg } from "@msgpipe/msgpipe";
import { offload, restore } from "@msgpipe/msgpipe/steps";
import { startServer } from "../scripts/nats_server.ts";
import { compare } from "./compare.ts";
import { nanosEach, race } from "./measure.ts";

const FILE_BYTES = 50e6;

await using server = await startServer();
await using nc = await connect({ servers: server.url });
const arrived = (data: Uint8Array) => new MutableMsg({ subject: "in", data });
const files = await new Objm(nc).create("files");
const file = new Uint8Array(FILE_BYTES).map((_, at) => at * 31);
const eachMegabyte = (work: () => unknown) => nanosEach(FILE_BYTES / 1e6, work);
async function writing(write: () => Promise<unknown>): Promise<number> {
  for (const { name } of await files.list()) await files.delete(name);
  return eachMegabyte(write);
}
const [moving, restoring] = [offload({ store: files }), restore({ store: files })];
compare(
  "Writing 50 MB",
  await race({
    "putBlob": () => writing(() => files.putBlob({ name: "file" }, file)),
    "offload": () => writing(() => moving(arrived(file))),
  }, 3),
  "MB/s",
);
const reference = await moving(arrived(file));
compare(
  "Reading 50 MB",
  await race({
    "getBlob": () => eachMegabyte(() => files.getBlob(reference.json<{ sha256: string }>().sha256)),
    "restore": () => eachMegabyte(() => restoring(new MutableMsg(reference))),
  }, 3),
  "MB/s",
);
