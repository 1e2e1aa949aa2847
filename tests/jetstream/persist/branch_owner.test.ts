import assert from "node:assert/strict";
import { type MutableMsg, Pipeline } from "@msgpipe/msgpipe";
import { persist } from "@msgpipe/msgpipe/jetstream";
import { route, setSubject } from "@msgpipe/msgpipe/steps";
import { testStoredMsg } from "@msgpipe/msgpipe/testing";
import { withStreams } from "../streams.ts";

// Ids are a stored format: with another owner, a redelivery after an upgrade would be stored twice.
Deno.test("the branch that keeps the mp1 id is the one that the format names", async () => {
  await using t = await withStreams();
  const branches: Record<string, (msg: MutableMsg) => MutableMsg | Promise<MutableMsg>> = {
    fixed: persist(t.nc, "out.a"),
    anywhere: persist(t.nc, () => "out.a"),
    elsewhere: persist(t.nc, "out.b"),
  };
  // The branches of a route; the one that the arrived subject selects; each one's id for `out.a`.
  const table: [string, number | "none", string][] = [
    ["fixed fixed", "none", "mp1 mp2"],
    ["anywhere fixed fixed", "none", "mp2 mp1 mp2"],
    ["elsewhere anywhere anywhere", "none", "- mp1 mp2"],
    ["fixed fixed", 1, "mp2 mp1"],
    ["fixed anywhere", 1, "mp2 mp1"],
    ["fixed fixed elsewhere", 2, "mp1 mp2 -"],
  ];
  let seq = 0;
  for (const [names, arrived, expected] of table) {
    const routes = names.split(" ").map((name, at) => [`in.${at}`, branches[name]] as const);
    const versions = [];
    for (const [taken] of routes) {
      const pipeline = new Pipeline(setSubject(taken), route(Object.fromEntries(routes)));
      await pipeline.transform(testStoredMsg({ subject: `in.${arrived}`, data: "x", seq: ++seq }));
      const { subject, header } = (await t.jsm.streams.getMessage("OUT", { seq }))!;
      versions.push(subject === "out.a" ? header.get("Nats-Msg-Id").slice(0, 3) : "-");
    }
    assert.equal(versions.join(" "), expected, `${names}, arrived for ${arrived}`);
  }
});
