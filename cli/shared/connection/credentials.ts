/** Chooses among the credentials that are given, as the `nats` command does. */

import type { Authenticator } from "@nats-io/transport-node";
import { usageError } from "../failure.ts";
import type { Settings } from "./settings.ts";

type Client = typeof import("@nats-io/transport-node");

/** What stands before the `@` of a server's URL. Without a password, `user` is a token. */
export interface Login {
  user: string;
  password: string | undefined;
}

/**
 * One identity is sent: a user with a password, or else creds, an nkey or a JWT, in that order. A
 * token goes beside it. A login in the URL takes the place of all but creds and a JWT.
 */
export async function authenticatorsFor(
  client: Client,
  settings: Settings,
  inUrl: Login | undefined,
): Promise<Authenticator[]> {
  const [user, password] = [settings.text("user"), settings.text("password")];
  const given = user && password ? { user, password } : undefined;
  const signer = given ? undefined : await signerFor(client, settings, !inUrl);
  const lone = given ? settings.text("token") : user ?? settings.text("token");
  const logins = inUrl ? [inUrl] : [given, lone ? { user: lone, password: undefined } : undefined];
  return [
    ...logins.filter((login) => login !== undefined).map(({ user, password }) =>
      password === undefined
        ? client.tokenAuthenticator(user)
        : client.usernamePasswordAuthenticator(user, password)
    ),
    ...signer ? [signer] : [],
  ];
}

async function signerFor(
  client: Client,
  settings: Settings,
  mayUseNkey: boolean,
): Promise<Authenticator | undefined> {
  const creds = await settings.file("creds");
  if (creds) {
    const problem = `the file of ${settings.nameOf("creds")} does not hold a user's JWT and seed`;
    return tried(client.credsAuthenticator(creds), problem);
  }
  const nkey = await settings.file("nkey");
  if (nkey) {
    const signer = client.nkeyAuthenticator(seedIn(new TextDecoder().decode(nkey)));
    const problem = `the file of ${settings.nameOf("nkey")} does not hold a user's seed`;
    return mayUseNkey ? tried(signer, problem) : undefined;
  }
  const [jwt, seed] = [settings.text("jwt"), settings.text("seed")];
  if (!jwt) return undefined;
  // Without a seed it is a bearer token.
  if (!seed) return client.jwtAuthenticator(jwt);
  const problem = `${settings.nameOf("seed")} is not a user's seed`;
  return tried(client.jwtAuthenticator(jwt, seedIn(seed)), problem);
}

function seedIn(text: string): Uint8Array {
  return new TextEncoder().encode(text.match(/\bSU[A-Z2-7]{56}\b/)?.[0]);
}

/** Has it sign once, so that a wrong key is named before the client could quote from it. */
function tried(signer: Authenticator, problem: string): Authenticator {
  try {
    if ((signer("nonce") as { sig?: string }).sig) return signer;
  } catch { /* reported below */ }
  throw usageError(problem);
}
