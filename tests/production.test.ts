// The production set-up is what it claims to be, or the tests that pass under it prove nothing.

import assert from "node:assert/strict";
import { Kvm } from "@nats-io/kv";
import { Objm } from "@nats-io/obj";
import { until } from "./support/basics.ts";
import { setUp, testSince } from "./support/nats.ts";

testSince(
  "2.11",
  "the production set-up has three replicas, and a follower that lags",
  async () => {
    await using t = await setUp({ production: true });
    await t.addStream("IN");
    await new Objm(t.nc).create("files");
    const bucket = await new Kvm(await t.open()).create("bucket");
    for (const name of ["IN", "OBJ_files", "KV_bucket"]) {
      const { cluster } = await t.jsm.streams.info(name);
      assert.equal(cluster!.replicas!.length, 2);
      assert.ok(cluster!.replicas!.some(({ name }) => name === t.nc.info!.server_name));
    }
    await until(async () => await bucket.put("key", "") !== (await bucket.get("key"))?.revision);
  },
);
