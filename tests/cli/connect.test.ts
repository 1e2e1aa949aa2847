// Each way to connect, on a server that demands it.

import assert from "node:assert/strict";
import { credsAuthenticator, nkeyAuthenticator, nkeys } from "@nats-io/nats-core";
import { bytes } from "../support/basics.ts";
import { isAtLeast, setUp } from "../support/nats.ts";
import { operatorSetUp, seedOf, writeCertificates } from "./credentials.ts";
import { commandFor } from "./support.ts";

const LS = ["dead", "ls", "DEAD"];
const DENIED = /cannot connect to 127.0.0.1:\d+: Authorization Violation; see --user/;

Deno.test("a user and a password come from flags, variables or the URL, and are never printed", async () => {
  const pass = "hush/@1";
  await using t = await setUp({ config: `authorization { user: ops, password: "${pass}" }` }, {
    user: "ops",
    pass,
  });
  await t.addStream("DEAD");
  using cli = commandFor(t.server);
  const withUser = (password: string) => t.server.url.replace("//", `//ops:${password}@`);
  await cli.ok([...LS, "--user", "ops", "--password", pass], { NATS_PASSWORD: "overridden" });
  await cli.ok(LS, { NATS_USER: "ops", NATS_PASSWORD: pass });
  await cli.ok([...LS, "-s", withUser(encodeURIComponent(pass))]);

  const printed = [
    await cli.refuses(LS, 4, DENIED),
    await cli.refuses([...LS, "-s", withUser("hush2")], 4, DENIED),
    await cli.refuses([...LS, "-s", withUser(pass)], 2, /percent-encoded/),
    await cli.refuses([...LS, `--pasword=${pass}`], 2, /did you mean "--password"/),
    await cli.refuses([`--password=${pass}`, ...LS], 2, /comes before its flags/),
    await cli.ok([...LS, "--help"], { NATS_PASSWORD: pass }),
  ];
  await t.nc.close();
  await t.server.halt();
  printed.push(
    await cli.refuses([...LS, "-s", withUser("hush")], 4, /connection refused; see --server/),
  );
  assert.doesNotMatch(printed.join(), /hush/);
});

Deno.test("a token comes from its flag, its variable, a lone user or the URL", async () => {
  await using t = await setUp({ config: "authorization { token: hush }" }, { token: "hush" });
  await t.addStream("DEAD");
  using cli = commandFor(t.server);
  await cli.ok([...LS, "--token", "hush"]);
  await cli.ok(LS, { NATS_TOKEN: "hush" });
  await cli.ok([...LS, "--user", "hush"]);
  await cli.ok(LS, { NATS_URL: t.server.url.replace("//", "//hush@") });
  assert.doesNotMatch(await cli.refuses([...LS, "--token", "hush2"], 4, DENIED), /hush/);
});

Deno.test("an nkey comes from a file", async () => {
  const user = nkeys.createUser();
  const config = `authorization { users: [{ nkey: ${user.getPublicKey()} }] }`;
  await using t = await setUp({ config }, { authenticator: nkeyAuthenticator(user.getSeed()) });
  await t.addStream("DEAD");
  using cli = commandFor(t.server);
  await cli.ok([...LS, "--nkey", cli.file("user.nk", `${seedOf(user)}\n`)]);
  await cli.ok(LS, { NATS_NKEY: "user.nk" });
  await cli.refuses([...LS, "--nkey", cli.file("other.nk", seedOf(nkeys.createUser()))], 4, DENIED);
  const printed =
    await cli.refuses([...LS, "--nkey", seedOf(user)], 2, /the file of --nkey: there is no such/) +
    await cli.refuses(
      [...LS, "--nkey", cli.file("bad.nk", "hush")],
      2,
      /does not hold a user's seed/,
    );
  assert.doesNotMatch(printed, RegExp(`hush|${seedOf(user)}`));
});

Deno.test("creds come from a file", async () => {
  const { config, creds, seed } = operatorSetUp();
  await using t = await setUp({ config }, { authenticator: credsAuthenticator(bytes(creds)) });
  await t.addStream("DEAD");
  using cli = commandFor(t.server);
  await cli.ok([...LS, "--creds", cli.file("user.creds", creds)]);
  await cli.ok(LS, { NATS_CREDS: "user.creds" });
  await cli.refuses(LS, 4, DENIED);
  const printed = await cli.refuses([...LS, "--creds", cli.file("seed", seed)], 2, /does not hold/);
  assert.ok(!printed.includes(seed));
});

for (const handshakeFirst of isAtLeast("2.10.4") ? [false, true] : [false]) {
  Deno.test(`TLS files are used${handshakeFirst ? ", with the handshake first" : ""}`, async () => {
    const dir = await Deno.makeTempDir();
    await using cleanUp = new AsyncDisposableStack();
    cleanUp.defer(() => Deno.remove(dir, { recursive: true }));
    await writeCertificates(dir);
    const [caFile, certFile, keyFile] = ["ca.pem", "client.pem", "client.key"].map((name) =>
      `${dir}/${name}`
    );
    const config =
      `tls { cert_file: "${dir}/server.pem", key_file: "${dir}/server.key", ca_file: "${caFile}"
      verify: true, timeout: 30 ${handshakeFirst ? ", handshake_first: true" : ""} }`;
    await using t = await setUp({ config }, { tls: { caFile, certFile, keyFile, handshakeFirst } });
    await t.addStream("DEAD");
    using cli = commandFor(t.server);
    const ls = handshakeFirst ? [...LS, "--tlsfirst"] : LS;
    await cli.ok([...ls, "--tlsca", caFile, "--tlscert", certFile, "--tlskey", keyFile]);
    await cli.ok(ls, { NATS_CA: caFile, NATS_CERT: certFile, NATS_KEY: keyFile });
    await cli.refuses([...ls, "--tlscert", certFile, "--tlskey", keyFile], 4, /see --tlsca/);
    await cli.refuses([...ls, "--tlsca", caFile], 4, /cannot connect/);
    await cli.refuses([...ls, "--tlscert", certFile], 2, /go together/);
  });
}

Deno.test("a tls:// address is never used in the clear", async () => {
  await using t = await setUp();
  using cli = commandFor({ url: t.server.url.replace("nats:", "tls:") });
  await cli.refuses(LS, 4, /tls/);
});

Deno.test("an account that imports a domain's API, with an inbox of its own, needs those flags", async () => {
  const config = `accounts {
    HUB { jetstream: enabled, users: [{ user: admin, password: a }], exports: [{ service: "$JS.API.>" }] }
    OPS {
      users: [{ user: ops, password: b, permissions: { subscribe: "mine.>" } }]
      imports: [{ service: { account: HUB, subject: "$JS.API.>" }, to: "$JS.far.API.>" }]
    }
  }`;
  await using t = await setUp({ config }, { user: "admin", pass: "a" });
  await t.addStream("DEAD");
  using cli = commandFor(t.server);
  const ls = [...LS, "--user", "ops", "--password", "b"];
  const [inbox, domain] = [["--inbox-prefix", "mine"], ["--js-domain", "far"]];
  await cli.ok([...ls, ...inbox, ...domain]);
  await cli.ok([...ls, ...inbox, "--js-api-prefix", "$JS.far.API"]);
  await cli.refuses([...ls, ...inbox], 5, /--js-domain/);
  await cli.refuses([...ls, ...domain], 4, /--inbox-prefix/);
});
