/** A model of nats-server's client protocol: subscriptions, headers and "no responders". */

import type { Clock } from "../clock.ts";
import { JetStream } from "./jetstream.ts";
import { matches, type Packet, status } from "./wire.ts";

const INFO = {
  server_id: "MODEL",
  server_name: "model",
  version: "2.15.0",
  proto: 1,
  headers: true,
  jetstream: true,
  max_payload: 1024 * 1024,
};

/** The server's end of one connection. */
export interface Peer {
  write(bytes: string): void;
  close(): void;
}

/** By subscription id: its subject, and how many more messages it takes. */
type Subscriptions = Map<string, { subject: string; received: number; most: number }>;

export class Server {
  readonly jetstream: JetStream;
  isUp = true;
  readonly #peers = new Map<Peer, Subscriptions>();

  constructor(clock: Clock) {
    this.jetstream = new JetStream(clock, this);
  }

  accept(peer: Peer): void {
    this.#peers.set(peer, new Map());
    peer.write(`INFO ${JSON.stringify(INFO)}\r\n`);
  }

  drop(peer: Peer): void {
    this.#peers.delete(peer);
  }

  /** Closes every connection, and forgets what is not on disk. */
  halt(): void {
    this.isUp = false;
    for (const peer of [...this.#peers.keys()]) peer.close();
    this.jetstream.forgetRequests();
  }

  /** Takes whole commands, as the client writes them. */
  read(peer: Peer, bytes: string): void {
    const subscriptions = this.#peers.get(peer);
    for (let at = 0; subscriptions && at < bytes.length;) {
      const lineEnd = bytes.indexOf("\r\n", at);
      const [command, ...words] = bytes.slice(at, lineEnd).split(" ");
      at = lineEnd + 2;
      if (command === "PUB" || command === "HPUB") {
        const size = Number(words.pop());
        const headerSize = command === "HPUB" ? Number(words.pop()) : 0;
        const [subject, reply] = words;
        const header = bytes.slice(at, at + headerSize);
        this.#publish({ subject, reply, header, data: bytes.slice(at + headerSize, at + size) });
        at += size + 2;
      } else if (command === "SUB") {
        subscriptions.set(words.at(-1)!, { subject: words[0], received: 0, most: Infinity });
      } else if (command === "UNSUB") {
        const [id, most = 0] = words;
        const subscription = subscriptions.get(id);
        if (subscription && subscription.received < Number(most)) subscription.most = Number(most);
        else subscriptions.delete(id);
      } else if (command === "PING") peer.write("PONG\r\n");
    }
  }

  hasInterest(subject: string): boolean {
    return this.#peers.values().some((all) =>
      all.values().some((one) => matches(one.subject, subject))
    );
  }

  /** Gives the message to the subscribers of `to`, and returns whether there were any. */
  send({ subject, reply, header = "", data }: Packet, to: string = subject): boolean {
    let isTaken = false;
    for (const [peer, subscriptions] of this.#peers) {
      for (const [id, subscription] of subscriptions) {
        if (!matches(subscription.subject, to)) continue;
        if (++subscription.received >= subscription.most) subscriptions.delete(id);
        const start = `${subject} ${id} ${reply ? `${reply} ` : ""}`;
        const line = header
          ? `HMSG ${start}${header.length} ${header.length + data.length}`
          : `MSG ${start}${data.length}`;
        peer.write(`${line}\r\n${header}${data}\r\n`);
        isTaken = true;
      }
    }
    return isTaken;
  }

  #publish(packet: Packet): void {
    const takers = [this.send(packet), this.jetstream.receive(packet)];
    if (packet.reply && !takers.includes(true)) this.send(status(packet.reply, "503"));
  }
}
