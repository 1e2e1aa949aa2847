import assert from "node:assert/strict";
import { fileURLToPath } from "node:url";
import { Postponed } from "@msgpipe/msgpipe";
import { tap } from "@msgpipe/msgpipe/steps";
import { background } from "../../../scripts/commands.ts";
import { until } from "../../support/basics.ts";
import { ofKey, series, withParking } from "./support.ts";

Deno.test("a parked message that crashes its owners becomes a dead letter, and no other does", async () => {
  await using t = await withParking();
  await t.send([...series("a", 12), ...series("b", 12)]);
  {
    await using runner = await t.start(tap(() => Promise.reject(new Postponed(300))));
    await until(() => runner.stats.parkedMessages === 24);
  }
  const script = fileURLToPath(new URL("crashing_owner.ts", import.meta.url));
  // Some six processes start one after another, which a busy machine makes slow.
  const drained = until(async () => await t.parkedCount() === 0, 180_000).then(() => true);
  for (let over = false; !over;) {
    await using owner = background(Deno.execPath(), { args: ["run", "-A", script, t.server.url] });
    over = await Promise.race([drained, owner.child.status.then(() => false)]);
  }
  const stored = await t.texts("OUT");
  assert.deepEqual(await t.texts("DEAD"), ["a5"]);
  assert.deepEqual(ofKey("a", stored), series("a", 12).toSpliced(5, 1));
  assert.deepEqual(ofKey("b", stored), series("b", 12));
});
