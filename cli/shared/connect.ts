/** Connects with the flags and variables of the `nats` command. */

import process from "node:process";
import type { ConnectionOptions, NatsConnection } from "@nats-io/nats-core";
import { messageOf } from "../../src/internal/text/show.ts";
import type { JetStreamOptions } from "../../src/jetstream/manager.ts";
import type { Arguments, Flags } from "./arguments.ts";
import { EXIT, Failure, usageError } from "./failure.ts";

export const CONNECTION_FLAGS: Flags = {
  server: {
    short: "s",
    value: "URL",
    env: "NATS_URL",
    help: "servers, with commas",
    byDefault: "127.0.0.1:4222",
  },
  user: { value: "USER", env: "NATS_USER", help: "a user's name, or without a password a token" },
  password: { value: "PASSWORD", env: "NATS_PASSWORD", help: "the user's password" },
  token: { value: "TOKEN", env: "NATS_TOKEN", help: "a token" },
  creds: { value: "FILE", env: "NATS_CREDS", help: "a user's JWT and seed" },
  nkey: { value: "FILE", env: "NATS_NKEY", help: "a user's seed" },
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
};

type Client = typeof import("@nats-io/transport-node");

/** The JetStream options that the flags give. */
export function jetstreamOptions(args: Arguments): JetStreamOptions {
  if (args.has("js-domain")) args.forbid(["js-api-prefix"], "cannot go with --js-domain");
  const [domain, apiPrefix] = [args.text("js-domain"), args.text("js-api-prefix")];
  const timeout = args.duration("timeout") ?? 5000;
  return { timeout, ...domain && { domain }, ...apiPrefix && { apiPrefix } };
}

export async function connect(
  args: Arguments,
  more: ConnectionOptions = {},
): Promise<NatsConnection> {
  const client = await import("@nats-io/transport-node");
  const urls = (args.text("server") ?? "127.0.0.1:4222").split(",").map(parseUrl);
  const servers = urls.map(({ host }) => host);
  const [tls, inboxPrefix] = [await tlsOptions(args, urls), args.text("inbox-prefix")];
  const options = {
    servers,
    name: "msgpipe",
    timeout: args.duration("timeout") ?? 5000,
    authenticator: await authenticators(client, args, urls),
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

function parseUrl(text: string): URL {
  const whole = text.includes("://") ? text.trim() : `nats://${text.trim()}`;
  const url = URL.canParse(whole) ? new URL(whole) : undefined;
  // With a path, an unescaped password may have been read as the host.
  if (
    url?.host && /^(?:nats|tls):$/.test(url.protocol) &&
    !whole.split(url.host).at(-1)!.includes("@")
  ) {
    return url;
  }
  // The URL is not repeated, because it may hold a password.
  throw usageError(
    "--server must be nats://HOST:PORT or tls://HOST:PORT, with any password in it percent-encoded",
  );
}

async function textOf(args: Arguments, flag: string): Promise<string | undefined> {
  const bytes = await args.file(flag);
  return bytes && new TextDecoder().decode(bytes);
}

async function tlsOptions(args: Arguments, urls: URL[]): Promise<ConnectionOptions["tls"]> {
  const [cert, key, ca] = await Promise.all(
    ["tlscert", "tlskey", "tlsca"].map((flag) => textOf(args, flag)),
  );
  if ((cert === undefined) !== (key === undefined)) {
    throw usageError("--tlscert and --tlskey go together");
  }
  const handshakeFirst = args.has("tlsfirst");
  const isAsked = cert !== undefined || ca !== undefined || handshakeFirst ||
    urls.some(({ protocol }) => protocol === "tls:");
  return isAsked ? { cert, key, ca, handshakeFirst } : undefined;
}

async function authenticators(client: Client, args: Arguments, urls: URL[]) {
  const inUrl = urls.find(({ username }) => username);
  const user = inUrl ? decodeURIComponent(inUrl.username) : args.text("user");
  const password = inUrl?.password ? decodeURIComponent(inUrl.password) : args.text("password");
  if (password && !user) throw usageError("--password needs --user");
  const token = args.text("token") ?? (password ? undefined : user);
  const [creds, nkey] = [await args.file("creds"), await textOf(args, "nkey")];
  const seed = new TextEncoder().encode(nkey?.match(/\bSU[A-Z2-7]{56}\b/)?.[0]);
  return [
    ...user && password ? [client.usernamePasswordAuthenticator(user, password)] : [],
    ...token ? [client.tokenAuthenticator(token)] : [],
    ...creds ? [tried("--creds", "a user's JWT and seed", client.credsAuthenticator(creds))] : [],
    ...nkey === undefined ? [] : [tried("--nkey", "a user's seed", client.nkeyAuthenticator(seed))],
  ];
}

/** Has it sign once, so that a wrong file is named before the client could quote from it. */
function tried<Signer extends (nonce?: string) => unknown>(
  flag: string,
  contents: string,
  signer: Signer,
): Signer {
  try {
    if ((signer("nonce") as { sig?: string }).sig) return signer;
  } catch { /* reported below */ }
  throw usageError(`the file of ${flag} does not hold ${contents}`);
}
