/** Makes the keys, tokens and certificates that a server can demand. */

import { Buffer } from "node:buffer";
import { nkeys } from "@nats-io/nats-core";
import { output } from "../../scripts/commands.ts";
import { bytes } from "../support/basics.ts";

type Pair = ReturnType<typeof nkeys.createUser>;

const base64url = (data: Uint8Array) => Buffer.from(data).toString("base64url");
export const seedOf = (pair: Pair) => new TextDecoder().decode(pair.getSeed());

function jwt(issuer: Pair, subject: Pair, nats: object): string {
  const claims = {
    iss: issuer.getPublicKey(),
    sub: subject.getPublicKey(),
    nats: { ...nats, version: 2 },
  };
  const signed = [{ typ: "JWT", alg: "ed25519-nkey" }, claims]
    .map((part) => base64url(bytes(JSON.stringify(part)))).join(".");
  return `${signed}.${base64url(issuer.sign(bytes(signed)))}`;
}

/** A server's config for an operator with one account, and the creds of a user of it. */
export function operatorSetUp(): { config: string; creds: string; seed: string } {
  const [operator, user] = [nkeys.createOperator(), nkeys.createUser()];
  const [system, account] = [nkeys.createAccount(), nkeys.createAccount()];
  const unlimited = (names: string) =>
    Object.fromEntries(names.split(" ").map((name) => [name, -1]));
  const limits = unlimited("subs data payload conn mem_storage disk_storage streams consumer");
  const block = (name: string, text: string) =>
    `-----BEGIN ${name}-----\n${text}\n------END ${name}------\n\n`;
  return {
    config: `operator: "${jwt(operator, operator, { type: "operator" })}"
      system_account: ${system.getPublicKey()}
      resolver: MEMORY
      resolver_preload {
        ${system.getPublicKey()}: "${jwt(operator, system, { type: "account" })}"
        ${account.getPublicKey()}: "${jwt(operator, account, { type: "account", limits })}"
      }`,
    creds: block(
      "NATS USER JWT",
      jwt(account, user, { type: "user", ...unlimited("subs data payload") }),
    ) +
      block("USER NKEY SEED", seedOf(user)),
    seed: seedOf(user),
  };
}

/** Writes `ca.pem`, and `server` and `client` certificates that it has signed, each with a `.key`. */
export async function writeCertificates(cwd: string): Promise<void> {
  const make = (name: string, more: string) => {
    const key = `-newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -keyout ${name}.key`;
    const line = `req -x509 ${key} -out ${name}.pem -days 1 -subj /CN=${name} ${more}`;
    return output("openssl", line.trim().split(" "), { cwd });
  };
  await make("ca", "");
  const signed = "-CA ca.pem -CAkey ca.key -addext basicConstraints=CA:FALSE";
  await make("server", `${signed} -addext subjectAltName=IP:127.0.0.1,DNS:localhost`);
  await make("client", signed);
}
