/** A real MQTT broker on loopback: the PATH's Mosquitto, or Debian's. */

import mqtt, { type MqttClient } from "mqtt";
import { background, runs } from "../../../../scripts/commands.ts";
import { until } from "../../../../tests/support/basics.ts";
import { unpackWithLibraries } from "./debian.ts";
import { freePort } from "./ports.ts";

/** What it links to, beyond the libraries that apt itself needs. */
const LIBRARIES = [
  ...["libdlt2", "libssl3", "libwrap0", "libnsl2", "libtirpc3", "libgssapi-krb5-2"],
  ...["libkrb5-3", "libk5crypto3", "libkrb5support0", "libkeyutils1"],
];

async function findMosquitto(): Promise<{ command: string; env?: Record<string, string> }> {
  if (await runs("which", ["mosquitto"])) return { command: "mosquitto" };
  const { root, env } = await unpackWithLibraries("mosquitto", LIBRARIES);
  return { command: `${root}/usr/sbin/mosquitto`, env };
}

let found: ReturnType<typeof findMosquitto> | undefined;

/** A broker that saves nothing, and a client of it. Use it with `await using`. */
export async function startMosquitto() {
  const { command, env } = await (found ??= findMosquitto());
  const port = freePort();
  const dir = await Deno.makeTempDir({ prefix: "msgpipe-mqtt-" });
  const settings =
    `listener ${port} 127.0.0.1\nallow_anonymous true\nuser nobody\nlog_type error\n`;
  await Deno.writeTextFile(`${dir}/mosquitto.conf`, settings);
  const broker = background(command, { args: ["-c", `${dir}/mosquitto.conf`], env }, dir);
  const url = `mqtt://127.0.0.1:${port}`;
  let client!: MqttClient;
  await until(() => mqtt.connectAsync(url, {}, false).then((made) => client = made, () => false));
  return {
    url,
    client,
    async [Symbol.asyncDispose]() {
      await client.endAsync();
      await broker.stop();
      await Deno.remove(dir, { recursive: true });
    },
  };
}
