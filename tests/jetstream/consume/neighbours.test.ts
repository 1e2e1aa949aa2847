// Crashes among long jobs, with no bucket. The simulator's model lets many of them pass in a moment.

import assert from "node:assert/strict";
import { consume } from "@msgpipe/msgpipe/jetstream";
import { tap } from "@msgpipe/msgpipe/steps";
import { Actor, Clock } from "../../simulation/clock.ts";
import { Link } from "../../simulation/model/link.ts";
import { Server } from "../../simulation/model/server.ts";
import { never } from "../../support/basics.ts";
import { lasting } from "../doubts.ts";

/** Three of 33 messages crash their worker. A job of several times `ack_wait` comes each second. */
async function deadLettersOf(seed: number, workers: number): Promise<string[]> {
  using clock = new Clock(seed);
  const server = new Server(clock);
  const source = server.jetstream.addStream({ name: "IN", subjects: ["in.>"] });
  const dead = server.jetstream.addStream({ name: "DEAD", subjects: ["dead.>"] }).messages;
  const config = { durable_name: "c", ack_policy: "explicit", ack_wait: 1e9 } as const;
  const consumer = server.jetstream.putConsumer("IN", config);
  const send = (data: string) => source.store({ subject: "in.a", data });
  for (let at = 0; at < 33; at++) send(at % 11 === 2 ? "poison" : "short");
  for (let second = 1; second <= 40; second++) clock.after(second * 1000, () => send("long"));

  function start(afterMs: number): void {
    const [actor, link] = [new Actor(), new Link(clock, server)];
    const step = tap(async (_, msg) => {
      const ms = { poison: 1, short: 20, long: 3000 }[msg.string()]!;
      await lasting(ms * (0.5 + Math.random()));
      if (msg.string() !== "poison") return;
      actor.isDead = true;
      link.cut();
      start(4000);
      await never();
    });
    const options = { stream: "IN", consumer: "c", deadLetter: "dead.in", concurrency: 16 };
    const run = async () => consume(await link.connect(actor), step, { ...options, onError() {} });
    clock.after(afterMs, run, actor);
  }
  for (let worker = 0; worker < workers; worker++) start(worker);

  const endAt = clock.now + 900_000;
  await clock.runUntil(() => (dead.size >= 3 && consumer.unacked.size === 0) || clock.now > endAt);
  assert.deepEqual(clock.uncaught, []);
  return Array.from(dead.values(), ({ data }) => data);
}

Deno.test("messages that crash workers which are busy with long jobs take no neighbour with them", async () => {
  for (let seed = 1; seed <= 9; seed++) {
    const expected = ["poison", "poison", "poison"];
    assert.deepEqual(await deadLettersOf(seed, 1 + seed % 3), expected, `seed ${seed}`);
  }
});
