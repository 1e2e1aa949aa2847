/** A parked message as the scheduler and the steps see it. */

import { MsgHdrsImpl } from "@nats-io/nats-core";
import type { Msg, MsgHdrs } from "../../core/client_types.ts";
import type { Connection } from "../../internal/connection.ts";
import type { JobSource } from "../../run/job.ts";
import type { Delivery } from "../consume/delivery.ts";
import { DeliveryJob } from "../consume/delivery_job.ts";
import type { PullConsumer } from "../consume/pull/pull_consumer.ts";
import { StoredMsg } from "../stored_msg.ts";
import type { ParkedMessage } from "./parked_message.ts";

const NO_DATA = /* @__PURE__ */ new Uint8Array();
const decoder = /* @__PURE__ */ new TextDecoder();

/**
 * The original, with its subject and `info`. It is acked already, so it sends nothing. While it
 * waits it has no payload and no headers, and they are read again when it is due.
 */
export class ParkedMsg extends StoredMsg {
  readonly #nc: Connection;
  #data: Uint8Array | undefined;
  #headers: MsgHdrs | undefined;

  constructor(nc: Connection, subject: string, ackSubject: string) {
    const raw = { subject, reply: ackSubject, sid: 0, data: NO_DATA, respond: () => false };
    super(nc, raw as unknown as Msg);
    this.#nc = nc;
  }

  get isLoaded(): boolean {
    return this.#data !== undefined;
  }

  load({ envelope, data }: ParkedMessage): void {
    this.#data = data;
    if (!envelope.headers) return;
    const headers = this.#headers = new MsgHdrsImpl();
    for (const [name, values] of envelope.headers) headers.headers.set(name, values);
  }

  /** Only for one that no step has seen. */
  unload(): void {
    this.#data = this.#headers = undefined;
  }

  override get data(): Uint8Array {
    return this.#data ?? NO_DATA;
  }
  override get headers(): MsgHdrs | undefined {
    return this.#headers;
  }
  override string(): string {
    return decoder.decode(this.data);
  }
  override json<T>(): T {
    return JSON.parse(this.string());
  }
  override ackAck(): Promise<boolean> {
    return Promise.resolve(true);
  }

  override again(): ParkedMsg {
    const next = new ParkedMsg(this.#nc, this.subject, this.ackSubject);
    next.setDeliveryCount(this.info.deliveryCount + 1);
    return next;
  }

  setDeliveryCount(count: number): void {
    this.info.deliveryCount = count;
    this.info.redelivered = count > 1;
  }
}

/** What a parked job tells its key. */
export interface JobOwner {
  /** How many of its messages are parked. */
  readonly count: number;
  /** The message has succeeded, or its dead letter is stored. */
  finished(): void;
  /** The job has been replaced by a retry, or has begun to wait for its payload. */
  jobChanged(): void;
}

/** One run of a parked message. */
export class ParkedJob extends DeliveryJob {
  declare readonly source: ParkedMsg;
  readonly owner: JobOwner;
  /** Whether it has had its turn, and was held back because its payload is not loaded. */
  awaitsPayload = false;

  /** It has a source of its own, so that the consumer does not count it among its held messages. */
  constructor(delivery: Delivery, consumer: PullConsumer, jobSource: JobSource, owner: JobOwner) {
    super(delivery, consumer, jobSource);
    this.owner = owner;
  }

  override get parked(): number {
    return this.owner.count;
  }

  protected override nextRun(): ParkedJob {
    this.owner.jobChanged();
    return new ParkedJob(this.delivery, this.consumer, this.jobSource!, this.owner);
  }
}
