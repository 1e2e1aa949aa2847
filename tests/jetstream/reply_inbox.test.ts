import assert from "node:assert/strict";
import { ReplyInbox } from "../../src/jetstream/reply_inbox.ts";
import { withStreams } from "./streams.ts";

Deno.test("a reply reaches its request, and a late or a stray one reaches none", async () => {
  await using t = await withStreams();
  const heard: string[] = [];
  const inbox = new ReplyInbox<{ id: number; name: string }>(
    t.nc,
    ({ name }, reply) => heard.push(`${name} ${reply.string()}`),
  );
  const requests = Array.from({ length: 120 }, (_, at) => ({ id: 0, name: `r${at}` }));
  for (const request of requests) inbox.add(request);
  const [first, late, last] = [0, 11, 119].map((at) => inbox.subjectFor(requests[at]));
  inbox.delete(requests[11]);

  const prefix = first.replace(/\d+$/, "");
  const strays = ["x", "1x", "x1", ":", "é", "9".repeat(400), `${2 ** 32 + 1}`];
  for (const token of strays) t.nc.publish(prefix + token, "stray");
  for (const subject of [last, late, first]) t.nc.publish(subject, "reply");
  await t.nc.flush();
  inbox.close();
  assert.deepEqual(heard, ["r119 reply", "r0 reply"]);
});
