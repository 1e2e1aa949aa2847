/** A real RabbitMQ on loopback, from Debian's packages. It needs no root. */

import amqp from "amqplib";
import { background } from "../../../../scripts/commands.ts";
import { unpack } from "../../../../scripts/nats_binary.ts";
import { until } from "../../../../tests/support/basics.ts";
import { unpackWithLibraries } from "./debian.ts";
import { freePort } from "./ports.ts";

/** The parts of Erlang that the broker loads, beyond erlang-base. */
const ERLANG_PARTS = [
  ...["asn1", "crypto", "eldap", "inets", "mnesia", "os-mon", "public-key", "runtime-tools", "ssl"],
  ...["syntax-tools", "tools", "xmerl"],
];

/** The usual guest, and a policy: a queue named `limited-…` gives up on a message that comes back. */
const DEFINITIONS = {
  vhosts: [{ name: "/" }],
  users: [{ name: "guest", password: "guest", tags: [] }],
  permissions: [{ user: "guest", vhost: "/", configure: ".*", read: ".*", write: ".*" }],
  policies: [{
    vhost: "/",
    name: "limited",
    pattern: "^limited-[^.]*$",
    "apply-to": "queues",
    definition: { "delivery-limit": 0 },
  }],
};

/** The one entry of a folder whose name starts so. Its full name holds a version. */
function entryOf(folder: string, prefix: string): string {
  const entry = [...Deno.readDirSync(folder)].find(({ name }) => name.startsWith(prefix));
  if (!entry) throw new Error(`${folder} has no ${prefix}*`);
  return `${folder}/${entry.name}`;
}

/** The environment that runs Erlang from where it was unpacked. Debian's own scripts cannot. */
async function unpackRabbitMq() {
  const { root, env } = await unpackWithLibraries("erlang-base", ["libssl3", "libtinfo6"]);
  const server = await unpack("rabbitmq-server");
  const libraries = [`${entryOf(`${server}/usr/lib/rabbitmq/lib`, "rabbitmq_server")}/plugins`];
  for (const part of ERLANG_PARTS) {
    libraries.push(`${await unpack(`erlang-${part}`)}/usr/lib/erlang/lib`);
  }
  return {
    ...env,
    ROOTDIR: `${root}/usr/lib/erlang`,
    BINDIR: `${entryOf(`${root}/usr/lib/erlang`, "erts-")}/bin`,
    EMU: "beam",
    PROGNAME: "erl",
    ERL_LIBS: libraries.join(":"),
    RABBITMQ_PLUGINS_DIR: libraries[0],
  };
}

/** Starts a broker with an epmd of its own. Use it with `await using`. */
export async function startRabbitMq() {
  const erlang = await unpackRabbitMq();
  await using stack = new AsyncDisposableStack();
  const dir = await Deno.makeTempDir({ prefix: "msgpipe-rabbitmq-" });
  stack.defer(() => Deno.remove(dir, { recursive: true }));
  const epmdPort = freePort();
  const env = {
    ...erlang,
    HOME: dir,
    ERL_EPMD_ADDRESS: "127.0.0.1",
    ERL_EPMD_PORT: `${epmdPort}`,
    RABBITMQ_NODENAME: "rabbit@localhost",
    RABBITMQ_CONFIG_FILE: `${dir}/rabbitmq.conf`,
    RABBITMQ_CONF_ENV_FILE: `${dir}/absent.conf`,
    RABBITMQ_ADVANCED_CONFIG_FILE: `${dir}/absent.config`,
    RABBITMQ_ENABLED_PLUGINS_FILE: `${dir}/enabled_plugins`,
    RABBITMQ_MNESIA_BASE: `${dir}/data`,
    RABBITMQ_LOG_BASE: `${dir}/log`,
  };

  // Left to itself, Erlang would start an epmd that outlives the broker.
  const epmd = stack.use(background(`${erlang.BINDIR}/epmd`, { env, stderr: "null" }));
  await until(() =>
    Deno.connect({ hostname: "127.0.0.1", port: epmdPort })
      .then((socket) => (socket.close(), true), () => false)
  );

  const port = freePort();
  await Deno.writeTextFile(`${dir}/definitions.json`, JSON.stringify(DEFINITIONS));
  await Deno.writeTextFile(
    `${dir}/rabbitmq.conf`,
    `listeners.tcp.1 = 127.0.0.1:${port}\nload_definitions = ${dir}/definitions.json\n`,
  );
  const args = [
    ...["-noinput", "-boot", "start_sasl", "-s", "rabbit", "boot", "+sbwt", "none"],
    // Erlang then opens the distribution port itself: a free one, on loopback.
    ...["-sname", env.RABBITMQ_NODENAME, "-start_epmd", "false"],
    ...["-kernel", "inet_dist_use_interface", "{127,0,0,1}"],
  ];
  const options = { args, env, cwd: dir, stdout: "piped", stderr: "null" } as const;
  const { child } = stack.use(background(`${erlang.BINDIR}/erlexec`, options, dir));
  let log: string | undefined;
  new Response(child.stdout).text().then((text) => log = text);

  const url = `amqp://127.0.0.1:${port}`;
  await until(() => {
    if (log !== undefined) throw new Error(`RabbitMQ did not start:\n${log}`);
    return amqp.connect(url).then((client) => client.close().then(() => true), () => false);
  }, 120_000);
  return Object.assign(stack.move(), { url, port, pids: [child.pid, epmd.child.pid] });
}
