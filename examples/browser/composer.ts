// The form that publishes a message of the user's own.

import type { NatsConnection } from "@nats-io/nats-core";
import { byId, setText } from "./dom.ts";

const HINT = "Open a second tab to see it arrive there too.";

/** Returns the way to tell the form whether there is a connection. */
export function composer(nc: NatsConnection) {
  const button = byId("send");
  let note = HINT;

  byId("composer").addEventListener("input", () => note = HINT);
  button.addEventListener("click", async () => {
    if (button.ariaDisabled === "true") return;
    note = "Sending…";
    try {
      nc.publish(byId<HTMLSelectElement>("subject").value, byId<HTMLInputElement>("payload").value);
      // `publish` only queues the message. After `flush`, the server has it.
      await nc.flush();
      note = "Sent to every open tab.";
    } catch (error) {
      note = `Sending failed: ${(error as Error).message}`;
    }
  });

  return (isConnected: boolean) => {
    button.ariaDisabled = `${!isConnected}`;
    setText(byId("sent"), isConnected ? note : "Sending needs a connection.");
  };
}
