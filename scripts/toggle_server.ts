import type { NatsServer } from "./nats_server.ts";

/** Lets the user of a demo stop and start its server from the terminal. */
export async function toggleOnEnter(nats: NatsServer): Promise<void> {
  console.log(
    "Enter stops or starts nats-server, to show a lost connection. Ctrl+C ends the demo.",
  );
  let isUp = true;
  for await (const _line of Deno.stdin.readable) {
    isUp = !isUp;
    await (isUp ? nats.start() : nats.halt());
    console.log(`nats-server is ${isUp ? "up" : "down"}`);
  }
}
