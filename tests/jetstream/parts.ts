/** What tests need to build a part of the worker alone, with no server. */

import { BusyMap } from "../../src/internal/async/busy_map.ts";
import { Delivery } from "../../src/jetstream/consume/delivery.ts";
import { DeliveryJob } from "../../src/jetstream/consume/delivery_job.ts";
import type { PullConsumer } from "../../src/jetstream/consume/pull/pull_consumer.ts";
import { RedeliveryNotes } from "../../src/jetstream/consume/redelivery_notes.ts";
import { StoredMsg } from "../../src/jetstream/stored_msg.ts";
import { bytes } from "../support/basics.ts";

/** Stands in for a pull consumer: it holds deliveries, and lists what they tell the server. */
export function holder() {
  const held = new BusyMap<number, Delivery>();
  const notes = new RedeliveryNotes();
  const told: string[] = [];
  const jobSource = {
    name: "",
    deferred: 0,
    heldKeys: 0,
    monitor: { ackWaitMs: 1000 },
    held,
  } as unknown as PullConsumer;

  function message(seq: number, { count = 1, delivery = seq, pending = 0 } = {}) {
    const reply = `$JS.ACK.IN.c.${count}.${seq}.${delivery}.1.${pending}`;
    const respond = (payload: string | Uint8Array) =>
      told.push(
        `${seq} ${typeof payload === "string" ? payload : new TextDecoder().decode(payload)}`,
      );
    return new StoredMsg({} as never, { subject: "in", reply, data: bytes(""), respond } as never);
  }
  function deliver(...given: Parameters<typeof message>) {
    const msg = message(...given);
    const made = new Delivery(msg, notes.recall(msg.info), notes, () => held.delete(msg.seq));
    held.set(msg.seq, made);
    return made;
  }
  const job = (...given: Parameters<typeof message>) =>
    new DeliveryJob(deliver(...given), jobSource);
  return { held, notes, told, jobSource, message, deliver, job };
}

/** A bucket in memory, with compare-and-set. While `down` is set, every call fails. */
export function bucket() {
  const entries = new Map<string, { value: Uint8Array; revision: number }>();
  let revision = 0;
  // deno-lint-ignore require-await
  async function write(key: string, value: Uint8Array, expected?: number) {
    if (store.down) throw new Error("timeout");
    if (expected !== undefined && expected !== (entries.get(key)?.revision ?? 0)) {
      throw new Error("wrong last sequence");
    }
    entries.set(key, { value, revision: ++revision });
    return revision;
  }
  const store = {
    down: false,
    entries,
    get: (key: string) =>
      store.down ? Promise.reject(new Error("timeout")) : Promise.resolve(entries.get(key) ?? null),
    create: (key: string, value: Uint8Array) => write(key, value, 0),
    update: write,
    put: (key: string, value: Uint8Array) => write(key, value),
    json: (key: string) => JSON.parse(new TextDecoder().decode(entries.get(key)!.value)),
  };
  return store;
}
