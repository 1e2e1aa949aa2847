/** The network between one process and the model, and the socket that the real client gets. */

import { type NatsConnection, wsconnect } from "@nats-io/nats-core";
import type { Actor, Clock } from "../clock.ts";
import type { Peer, Server } from "./server.ts";

const [encoder, decoder] = [new TextEncoder(), new TextDecoder()];

export class Link {
  /** The time that each direction takes. */
  delayMs = 1;
  /** Until then nothing arrives, and neither end is told. */
  silentUntil = 0;
  /** Until then no connection can be made. */
  downUntil = 0;
  #socket: Socket | undefined;

  constructor(readonly clock: Clock, readonly server: Server) {}

  /** Connects the real client. To be called in an event of the actor. */
  connect(actor: Actor): Promise<NatsConnection> {
    return wsconnect({
      servers: "ws://127.0.0.1:1", // Never dialled: the factory makes the socket.
      maxReconnectAttempts: -1,
      waitOnFirstConnect: true,
      reconnectTimeWait: 500,
      noAsyncTraces: true,
      wsFactory: () => {
        this.#socket = new Socket(this, actor);
        return Promise.resolve({ socket: this.#socket as unknown as WebSocket, encrypted: false });
      },
    });
  }

  /** Ends the connection. What is on its way is lost. */
  cut(): void {
    this.#socket?.cut();
  }
}

/** One direction of a connection. What is written arrives in order. */
class Pipe {
  readonly #chunks: { bytes: string; dueAt: number }[] = [];

  constructor(
    readonly link: Link,
    readonly reader: Actor,
    readonly onBytes: (bytes: string) => void,
  ) {}

  write(bytes: string, afterMs = 0): void {
    const { clock, delayMs } = this.link;
    const dueAt = clock.now + afterMs + delayMs;
    const last = this.#chunks.at(-1);
    if (last && last.dueAt >= dueAt) last.bytes += bytes;
    else if (this.#chunks.push({ bytes, dueAt }) === 1) this.#plan();
  }

  clear(): void {
    this.#chunks.length = 0;
  }

  /** How long until the next chunk may arrive. */
  get #waitMs(): number {
    return Math.max(this.#chunks[0].dueAt, this.link.silentUntil) - this.link.clock.now;
  }

  #plan(): void {
    this.link.clock.after(Math.max(0, this.#waitMs), () => {
      if (this.#chunks.length === 0) return;
      // One read takes all that has arrived.
      let bytes = "";
      while (this.#chunks.length > 0 && this.#waitMs <= 0) bytes += this.#chunks.shift()!.bytes;
      if (this.#chunks.length > 0) this.#plan();
      if (bytes) this.onBytes(bytes);
    }, this.reader);
  }
}

/** As much of a `WebSocket` as the client uses. */
class Socket {
  readonly bufferedAmount = 0;
  onmessage?: (event: { data: Uint8Array }) => void;
  onerror?: (event: { message: string }) => void;
  onclose?: (event: { wasClean: boolean }) => void;
  readonly #peer: Peer;
  readonly #toServer: Pipe;
  readonly #toClient: Pipe;
  #isOpen: boolean;
  #hasGreeted = false;

  constructor(readonly link: Link, readonly actor: Actor) {
    const { clock, server } = link;
    this.#toServer = new Pipe(link, clock.environment, (bytes) => server.read(this.#peer, bytes));
    this.#toClient = new Pipe(
      link,
      actor,
      (bytes) => {
        this.#hasGreeted = true;
        this.onmessage?.({ data: encoder.encode(bytes) });
      },
    );
    this.#peer = { write: (bytes) => this.#toClient.write(bytes), close: () => this.cut() };
    this.#isOpen = server.isUp && clock.now >= link.downUntil;
    if (this.#isOpen) server.accept(this.#peer);
    else this.#tellClient(link.delayMs);
  }

  send(data: ArrayBuffer): void {
    const bytes = decoder.decode(data);
    if (bytes.length < data.byteLength) this.link.clock.uncaught.push("the model takes only ASCII");
    if (this.#isOpen) this.#toServer.write(bytes, this.link.clock.aheadMs);
  }

  /** The client hangs up, after what it has written. */
  close(): void {
    const { clock, delayMs } = this.link;
    clock.after(clock.aheadMs + delayMs + 1, () => this.cut());
  }

  cut(): void {
    if (!this.#isOpen) return;
    this.#isOpen = false;
    this.#toServer.clear();
    this.#toClient.clear();
    this.link.server.drop(this.#peer);
    this.#tellClient(1);
  }

  /** As in a browser, a connection that ends before its greeting gives an error first. */
  #tellClient(inMs: number): void {
    this.link.clock.after(inMs, () => {
      if (!this.#hasGreeted) this.onerror?.({ message: "the connection failed" });
      this.onclose?.({ wasClean: true });
    }, this.actor);
  }
}
