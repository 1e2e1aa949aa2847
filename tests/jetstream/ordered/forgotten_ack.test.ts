import assert from "node:assert/strict";
import { tap } from "@msgpipe/msgpipe/steps";
import { gate, until } from "../../support/basics.ts";
import { runsOf, withPartitions } from "./support.ts";

Deno.test("when the server forgets an ack, the key's finished messages run again after that one", async () => {
  await using t = await withPartitions(1);
  // The first ack is confirmed but never reaches the server, which is how a restart can leave it.
  const nc = await t.open();
  const publish = nc.publish.bind(nc);
  let forgotten = "";
  nc.publish = (subject, data, options) => {
    if (data !== "+ACK" || forgotten) return publish(subject, data, options);
    forgotten = subject;
    publish(options!.reply!);
  };
  const runs: string[] = [];
  const { open, opened } = gate();
  const step = tap((_, msg) => (runs.push(msg.string()), msg.string() !== "a0" && opened));
  await using _ = await t.start(step, {}, nc);
  await t.send("a0 a1 b0");
  await until(() => runs.length === 3 && forgotten);

  publish(forgotten, "-NAK");
  await until(async () => (await t.jsm.consumers.info("IN", "c-0")).delivered.consumer_seq > 3);
  await nc.flush();
  open();
  await t.settled();
  assert.deepEqual([runsOf("a", runs), runsOf("b", runs)], ["a0 a1 a0 a1", "b0"]);
});
