import assert from "node:assert/strict";
import * as fc from "fast-check";
import type { FollowOptions } from "@msgpipe/msgpipe/jetstream";
import { failureOf, gate, until } from "../../support/basics.ts";
import { IN_MEMORY, isAtLeast } from "../../support/nats.ts";
import { upTo, withStream } from "./with_stream.ts";

for (const storage of ["file", "memory"] as const) {
  Deno.test(`every start is right, whatever has been deleted from a ${storage} stream`, async () => {
    await using t = await withStream();
    const message = fc.record({ key: fc.constantFrom("a", "b", "c"), isDeleted: fc.boolean() });
    const streams = await fc.sample(fc.array(message, { minLength: 8, maxLength: 8 }), {
      seed: 1,
      numRuns: 8,
    });
    await Promise.all(streams.map(async (messages, index) => {
      const stream = `S${index}`;
      // Half of the streams lose only older messages of a subject, as a bucket does.
      const keepsNewest = index % 2 === 0;
      for (const msg of keepsNewest ? messages : []) {
        if (msg === messages.findLast(({ key }) => key === msg.key)) msg.isDeleted = false;
      }
      await t.addStream(stream, { storage });
      for (const { key } of messages) {
        await t.js.publish(`s${index}.${key}`);
        const sentAt = Date.now();
        await until(() => Date.now() > sentAt + 1);
      }
      const all = await t.stored(stream);
      for (const { seq } of all) {
        if (messages[seq - 1].isDeleted) await t.jsm.streams.deleteMessage(stream, seq, false);
      }
      for (const subject of [undefined, `s${index}.*`, `s${index}.a`]) {
        const kept = all.filter((msg) =>
          !messages[msg.seq - 1].isDeleted && (!subject?.endsWith("a") || msg.subject === subject)
        );
        const newest = kept.filter((msg) =>
          msg === kept.findLast((m) => m.subject === msg.subject)
        );
        const cases: [FollowOptions["from"], typeof kept][] = [
          ["start", kept],
          ["last", kept.slice(-1)],
          ...[all[2], all[5], all[7]].flatMap(({ seq, timestamp }): typeof cases => {
            const rest = kept.filter((msg) => msg.seq >= seq);
            return [[seq, rest], [new Date(timestamp), rest]];
          }),
        ];
        // Older servers lose track of a subject whose newest message is deleted.
        if (keepsNewest || isAtLeast("2.11.0")) cases.push(["lastPerSubject", newest]);
        for (const [from, expected] of cases) {
          await using f = await t.start({ stream, subject, from });
          await f.caughtUp;
          const what = JSON.stringify({ from, subject, messages });
          assert.deepEqual(f.seen, expected.map((msg) => msg.seq), `${what} ${f.seen}`);
        }
      }
    }));
  });
}

Deno.test("a time in the future gives no message that was stored before it", async () => {
  await using t = await withStream();
  await t.send(2);
  const from = new Date(Date.now() + 700);
  await using soon = await t.start({ from });
  await using never = await t.start({ from: new Date(8e15) });
  await using always = await t.start({ from: new Date(-8e15) });
  await Promise.all([soon.caughtUp, never.caughtUp]);
  await t.send(2);
  await until(() => Date.now() > from.getTime());
  await t.send(1);
  await until(() => soon.seen.includes(5) && always.seen.length === 5);
  const due = (await t.stored("IN")).filter((msg) => new Date(msg.timestamp) >= from);
  assert.deepEqual([soon.seen, never.seen], [due.map((msg) => msg.seq), []]);
});

Deno.test("a sequence that the stream has not reached is refused", async () => {
  await using t = await withStream();
  await t.send(3);
  await assert.rejects(t.start({ from: 21 }), {
    code: "STREAM_NOT_FOUND",
    message: /ends at 3, but the next message to read is 21; it was made anew/,
  });
});

Deno.test("a stream that was recreated is noticed though it has grown past the position", async () => {
  for (const max_msgs of [-1, 1]) {
    await using t = await withStream(IN_MEMORY);
    await t.send(2);
    const f = await t.start();
    await f.caughtUp;
    f.pause();
    await t.jsm.streams.delete("IN");
    await t.addStream("IN", { ...IN_MEMORY, max_msgs });
    await t.send(5);
    f.resume();
    assert.match((await failureOf(f.done)).message, /it was made anew/);
    assert.deepEqual(f.seen, [1, 2]);
  }
});

Deno.test("a stream that was updated, purged and restarted is the same stream", async () => {
  await using t = await withStream();
  await t.send(2);
  await using f = await t.start();
  for (const count of [3, 4]) {
    await until(() => f.seen.length === count - 1);
    await t.jsm.streams.update("IN", { description: `${count}` });
    await t.jsm.streams.purge("IN");
    await t.server.halt();
    await t.server.start();
    await until(() => t.nc.flush().then(() => true, () => false));
    await t.send(1);
  }
  await until(() => f.seen.length === 4 || f.errors.length > 0);
  assert.deepEqual([f.seen, f.errors], [upTo(4), []]);
});

for (
  const [from, history] of [["lastPerSubject", 1], ["lastPerSubject", 2], ["start", 1]] as const
) {
  Deno.test(`from ${from}, with a history of ${history}, overwritten keys are there at caughtUp`, async () => {
    await using t = await withStream({ max_msgs_per_subject: history });
    await t.send(300, (n) => `in.k${n}`);
    const keys = new Set<string>();
    // Each message that is read makes another, so the follower never reaches the stream's end.
    await using f = await t.start({ from }, t.nc, async (seq, subject) => {
      keys.add(subject);
      if (seq === 1) await t.send(200 * history, (n) => `in.k${90 + n % 200}`);
      await t.js.publish(subject);
    });
    await f.caughtUp;
    assert.equal(keys.size, 300);
  });
}

Deno.test("caughtUp does not wait for a key that was removed, on a stream that is never idle", async () => {
  await using t = await withStream({ max_msgs_per_subject: 1 });
  await t.send(100, (n) => `in.k${n}`);
  const { open, opened } = gate();
  await using f = await t.start({}, t.nc, (_, key) => opened.then(() => t.js.publish(key)));
  await t.jsm.streams.deleteMessage("IN", 99, false);
  open();
  await f.caughtUp;
  assert.deepEqual(f.seen.slice(0, 99), [...upTo(98), 100]);
});
