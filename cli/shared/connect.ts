/** Connects with the flags and variables of the `nats` command. */

import process from "node:process";
import type { ConnectionOptions, NatsConnection } from "@nats-io/transport-node";
import { MAX_DELAY_MS } from "../../src/internal/options.ts";
import { messageOf } from "../../src/internal/text/show.ts";
import type { JetStreamOptions } from "../../src/jetstream/manager.ts";
import type { Arguments, Flags } from "./arguments.ts";
import { authenticatorsFor, type Login } from "./connection/credentials.ts";
import { Settings } from "./connection/settings.ts";
import { EXIT, Failure, usageError } from "./failure.ts";

export const CONNECTION_FLAGS: Flags = {
  server: {
    short: "s",
    value: "URL",
    env: "NATS_URL",
    help: "one or more servers, separated by commas",
    byDefault: "127.0.0.1:4222",
  },
  user: {
    value: "USER",
    env: "NATS_USER",
    help: "a user's name; with no password, it is used as a token",
  },
  password: { value: "PASSWORD", env: "NATS_PASSWORD", help: "the user's password" },
  token: { value: "TOKEN", env: "NATS_TOKEN", help: "a token" },
  creds: { value: "FILE", env: "NATS_CREDS", help: "a user's JWT and seed" },
  nkey: { value: "FILE", env: "NATS_NKEY", help: "a user's seed" },
  jwt: { value: "JWT", env: "NATS_JWT", help: "a user's JWT" },
  seed: { value: "SEED", env: "NATS_SEED", help: "the seed that goes with that JWT" },
  tlscert: { value: "FILE", env: "NATS_CERT", help: "the client's certificate" },
  tlskey: { value: "FILE", env: "NATS_KEY", help: "the client's private key" },
  tlsca: {
    value: "FILE",
    env: "NATS_CA",
    help: "the authority that signed the server's certificate",
  },
  tlsfirst: { help: "start TLS before the server's greeting" },
  timeout: {
    value: "TIME",
    env: "NATS_TIMEOUT",
    help: "how long the server has to answer",
    byDefault: "5s",
  },
  "js-domain": { value: "DOMAIN", help: "the JetStream domain" },
  "js-api-prefix": { value: "PREFIX", help: "where another account's JetStream API is imported" },
  "inbox-prefix": {
    value: "PREFIX",
    help: "the subject under which replies come",
    byDefault: "_INBOX",
  },
  "connection-name": { value: "NAME", help: "what the server calls it", byDefault: "msgpipe" },
  context: {
    value: "NAME",
    env: "NATS_CONTEXT",
    help: "a context of the nats command, for the settings that are not given",
  },
  "no-context": { help: "use no context" },
};

/** The JetStream options that the flags give. */
export function jetstreamOptions(args: Arguments): JetStreamOptions {
  const settings = new Settings(args);
  const [domain, apiPrefix] = [settings.text("js-domain"), settings.text("js-api-prefix")];
  if (domain && apiPrefix) {
    const names = [settings.nameOf("js-api-prefix"), settings.nameOf("js-domain")];
    throw usageError(names.join(" cannot go with "));
  }
  return { timeout: timeoutOf(args), ...domain && { domain }, ...apiPrefix && { apiPrefix } };
}

/** To `nats`, a timeout of 0 is the default. */
function timeoutOf(args: Arguments): number {
  const given = args.text("timeout") === "0" ? 0 : args.duration("timeout");
  return Math.min(given || 5000, MAX_DELAY_MS);
}

export async function connect(
  args: Arguments,
  more: ConnectionOptions = {},
): Promise<NatsConnection> {
  const client = await import("@nats-io/transport-node");
  const settings = new Settings(args);
  if (args.has("password") && !settings.text("user")) throw usageError("--password needs --user");
  const addresses = addressesOf(settings);
  const servers = addresses.map(({ host }) => host);
  const [tls, inboxPrefix] = [await tlsOptions(settings, addresses), settings.text("inbox-prefix")];
  const options = {
    servers,
    name: args.text("connection-name") ?? "msgpipe",
    timeout: timeoutOf(args),
    authenticator: await authenticatorsFor(client, settings, loginOf(settings, addresses)),
    ...tls && { tls },
    ...inboxPrefix && { inboxPrefix },
    ...more,
  };
  try {
    return await Promise.race([client.connect(options), strayError()]);
  } catch (error) {
    const why = messageOf(error).trim().split("\n")[0];
    const hint = /authoriz|authentic/i.test(why)
      ? "see --user, --password, --token, --creds and --nkey"
      : /cert|tls|ssl/i.test(why)
      ? "see --tlsca, --tlscert and --tlskey"
      : "see --server";
    throw new Failure(EXIT.connection, `cannot connect to ${servers.join(", ")}: ${why}; ${hint}`);
  }
}

/**
 * When a server refuses the client and hangs up, the client can leave the socket's error uncaught,
 * which would end the process with a stack trace. This rejects with the first such error.
 */
function strayError(): Promise<never> {
  return new Promise((_, reject) => {
    process.on("uncaughtException", (error: NodeJS.ErrnoException) => {
      if (!/ECONNRESET|EPIPE|\balert\b/.test(`${error?.code} ${messageOf(error)}`)) throw error;
      reject(error);
    });
  });
}

/** What a server's URL says. */
interface Address {
  host: string;
  isTls: boolean;
  login: Login | undefined;
}

function addressesOf(settings: Settings): Address[] {
  const urls = (settings.text("server") ?? "127.0.0.1:4222").split(",").map((url) => url.trim());
  const addresses = urls.filter(Boolean).map(parseUrl);
  if (addresses.length > 0 && addresses.every((address) => address !== undefined)) return addresses;
  // The URL is not repeated, because it may hold a password.
  throw usageError(
    `${settings.nameOf("server")} must be nats://HOST:PORT or tls://HOST:PORT, with any password ` +
      "in it percent-encoded",
  );
}

function parseUrl(text: string): Address | undefined {
  const whole = text.includes("://") ? text : `nats://${text}`;
  try {
    const { protocol, host, username, password } = new URL(whole);
    // With a path, an unescaped password may have been read as the host.
    const isSound = host && !whole.split(host).at(-1)!.includes("@");
    if (!isSound || !/^(?:nats|tls):$/.test(protocol)) return undefined;
    const login = {
      user: decodeURIComponent(username),
      password: password ? decodeURIComponent(password) : undefined,
    };
    return { host, isTls: protocol === "tls:", login: username ? login : undefined };
  } catch {
    return undefined;
  }
}

/** `nats` can give each server a login of its own. This client has one for all. */
function loginOf(settings: Settings, addresses: Address[]): Login | undefined {
  const logins = addresses.flatMap(({ login }) => login ?? []);
  if (new Set(logins.map((login) => JSON.stringify(login))).size <= 1) return logins[0];
  throw usageError(
    `the URLs of ${settings.nameOf("server")} hold different credentials, which is not supported`,
  );
}

async function tlsOptions(
  settings: Settings,
  addresses: Address[],
): Promise<ConnectionOptions["tls"]> {
  const [cert, key, ca] = await Promise.all(
    (["tlscert", "tlskey", "tlsca"] as const).map(async (setting) => {
      const bytes = await settings.file(setting);
      return bytes && new TextDecoder().decode(bytes);
    }),
  );
  if ((cert === undefined) !== (key === undefined)) {
    throw usageError("--tlscert and --tlskey go together");
  }
  const handshakeFirst = settings.isTlsFirst;
  const isAsked = cert !== undefined || ca !== undefined || handshakeFirst ||
    addresses.some(({ isTls }) => isTls);
  return isAsked ? { cert, key, ca, handshakeFirst } : undefined;
}
