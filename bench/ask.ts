import type { NatsConnection } from "@nats-io/nats-core";
import { ORDER_SMALL } from "./orders.ts";

/** Keeps 512 requests on their way, as cheaply as the client can, until `count` are answered. */
export function ask(client: NatsConnection, subject: string, count: number): Promise<void> {
  return new Promise((resolve) => {
    const send = () => client.publish(subject, ORDER_SMALL, { reply: "answers" });
    let answered = 0;
    client.subscribe("answers", {
      max: count,
      callback() {
        if (++answered === count) resolve();
        else if (answered <= count - 512) send();
      },
    });
    for (let i = 0; i < 512; i++) send();
  });
}
