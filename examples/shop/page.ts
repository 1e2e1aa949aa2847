/// <reference lib="dom" />

// Connects, starts the three parts of the page, and shows whether the connection is up.

import { wsconnect } from "@nats-io/nats-core";
import { startAdvice } from "./advice.ts";
import { startOrder } from "./order.ts";
import { followSales } from "./sales.ts";

/** Shows what is wrong with the connection, or nothing. Buy and Ask work only while it is up. */
function showConnection(problem: string): void {
  document.querySelector("#connection")!.textContent = problem;
  for (const part of document.querySelectorAll("fieldset")) part.disabled = problem !== "";
}

// Until this resolves, the HTML says that the page is waiting for the server.
const nc = await wsconnect({
  servers: await (await fetch("/nats-url")).text(), // or "wss://your.server"
  waitOnFirstConnect: true, // keep trying if the server is down now,
  maxReconnectAttempts: -1, // or goes down later
  reconnectTimeWait: 500,
  pingInterval: 5000, // notice a silent network within 15 s
}).catch((error) => {
  // Trying again would not help: the server has refused the credentials, say.
  showConnection(`Cannot connect: ${error.message}`);
  throw error;
});
startOrder(nc);
startAdvice(nc);
followSales(nc);

showConnection("");
for await (const { type } of nc.status()) {
  const isLost = type === "disconnect" || type === "staleConnection";
  if (isLost) showConnection("The connection is lost. Reconnecting…");
  if (type === "reconnect") showConnection("");
}
showConnection("The connection is closed. Reload the page.");
