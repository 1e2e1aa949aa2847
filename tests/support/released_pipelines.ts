/** Pipelines whose output ids and dedupe keys were recorded from the first release. */

import { Kvm } from "@nats-io/kv";
import { type MutableMsg, Pipeline } from "@msgpipe/msgpipe";
import { persist } from "@msgpipe/msgpipe/jetstream";
import * as s from "@msgpipe/msgpipe/steps";
import { testStoredMsg } from "@msgpipe/msgpipe/testing";
import { IN_MEMORY, setUp } from "./nats.ts";

type Step = (msg: MutableMsg) => MutableMsg | Promise<MutableMsg>;

/** By pipeline, the ids that one delivery stores and the keys that it marks. */
export async function recordIds(): Promise<Record<string, string[]>> {
  await using t = await setUp();
  const store = await new Kvm(t.nc).create("seen");
  const [a, b] = [persist(t.nc, "out.a"), persist(t.nc, "out.b")];
  const made = persist(t.nc, () => "out.made");
  const two = () => [1, 2];
  const keep = (_: unknown, msg: MutableMsg) => msg;
  const book = (name: string) => s.dedupe(a, { store, name });
  const all = (...steps: Step[]) => new Pipeline(...steps);
  const [yes, no] = [() => true, () => false];

  const pipelines: Record<string, Step[]> = {
    "a sequence": [a, b, a, made],
    "forks": [s.each(two, a), s.broadcast(a, s.each(two, b)), s.recover(a, keep), a],
    "attempts": [s.retry(all(a, s.each(two, a))), s.policy({ execute: (f) => f() }, a), a],
    "a timeout and a callback": [s.timeout(a, 5000), s.tap((_, msg) => a(msg)), a],
    "a last when": [a, s.each(two, a), s.when(yes, all(a, s.each(two, a), made))],
    "a last otherwise": [a, s.when(no, a, b)],
    "a last otherwise with parts": [a, s.when(no, s.setHeader("A", "1"), s.each(two, a))],
    "a last route": [a, s.route({ other: all(a, s.each(two, a)), "in.*": all(a, s.each(two, a)) })],
    "a last route on a new subject": [s.setSubject("y"), s.route({ x: a, y: b })],
    "a last branch in a last branch": [s.route({ other: a, "in.a": s.when(yes, a) })],
    "a last branch in each part": [s.each(two, all(a, s.when(yes, a))), a],
    "a branch that stores nothing": [s.when(yes, s.setHeader("A", "1")), a, s.each(two, a)],
    "a branch that stores elsewhere": [s.when(yes, b), a],
    "dedupe": [book("whole"), s.recover(s.each(two, book("parts")), keep)],
    "dedupe in a last route": [
      ((shared) => s.route({ other: s.each(two, shared), "in.a": s.each(two, shared) }))(book("r")),
    ],
  };

  const recorded: Record<string, string[]> = {};
  const known = new Set<string>();
  for (const [name, steps] of Object.entries(pipelines)) {
    await t.addStream("OUT", IN_MEMORY);
    const msg = testStoredMsg({ subject: "in.a", data: "x", headers: { "Nats-Msg-Id": "order" } });
    msg.info.timestampNanos = 1_797_865_200_000_000_000;
    await all(...steps).transform(msg);
    const keys = (await Array.fromAsync(await store.keys())).filter((key) => !known.has(key));
    keys.forEach((key) => known.add(key));
    const ids = (await t.stored("OUT")).map(({ header }) => header.get("Nats-Msg-Id"));
    recorded[name] = [...ids, ...keys].sort();
    await t.jsm.streams.delete("OUT");
  }
  return recorded;
}
