// Each way to connect, on a server that demands it.

import assert from "node:assert/strict";
import { credsAuthenticator, nkeyAuthenticator, nkeys } from "@nats-io/nats-core";
import { Arguments } from "../../cli/shared/arguments.ts";
import { CONNECTION_FLAGS } from "../../cli/shared/connect.ts";
import { Settings } from "../../cli/shared/connection/settings.ts";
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
  const inUrl = t.server.url.replace("//", "//hush@");
  await cli.ok(LS, { NATS_URL: `${inUrl},`, NATS_TOKEN: "other", NATS_PASSWORD: "other" });
  await cli.ok(LS, { NATS_USER: "hush", NATS_TOKEN: "other" });
  const two = `${inUrl},${t.server.url.replace("//", "//other@")}`;
  await cli.refuses(LS, 2, /URLs of NATS_URL hold different credentials/, { NATS_URL: two });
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

Deno.test("creds come from a file, or as a JWT and a seed, and yield to a user with a password", async () => {
  const { config, creds, seed } = operatorSetUp();
  await using t = await setUp({ config }, { authenticator: credsAuthenticator(bytes(creds)) });
  await t.addStream("DEAD");
  using cli = commandFor(t.server);
  await cli.ok([...LS, "--creds", cli.file("user.creds", creds)]);
  await cli.ok(LS, { NATS_CREDS: "user.creds" });
  await cli.refuses(LS, 4, DENIED);
  const printed = await cli.refuses([...LS, "--creds", cli.file("seed", seed)], 2, /does not hold/);
  assert.ok(!printed.includes(seed));

  const NATS_JWT = creds.split("\n")[1];
  await cli.ok(LS, { NATS_JWT, NATS_SEED: seed });
  await cli.refuses(LS, 4, DENIED, { NATS_JWT });
  const wrong = { NATS_JWT, NATS_SEED: "hush" };
  assert.doesNotMatch(await cli.refuses(LS, 2, /NATS_SEED is not a user's seed/, wrong), /hush/);
  await cli.ok(LS, { ...wrong, NATS_CREDS: "user.creds", NATS_NKEY: "no such file" });
  await cli.refuses([...LS, "--user", "a", "--password", "b"], 4, DENIED, {
    NATS_CREDS: "user.creds",
  });
});

Deno.test("a context gives what no flag or variable does, and a selected one is never passed over", async () => {
  const login = { user: "ops", pass: "hush" };
  await using t = await setUp({ config: "authorization { user: ops, password: hush }" }, login);
  await t.addStream("DEAD");
  using cli = commandFor(t.server);
  Deno.mkdirSync(`${cli.dir}/nats/context`, { recursive: true });
  const context = (name: string, fields: object) =>
    cli.file(`nats/context/${name}.json`, JSON.stringify(fields));
  const prod = { url: t.server.url, user: "ops", password: "hush", socks_proxy: "" };

  await cli.ok([...LS, "--context", context("prod", prod)]);
  await cli.ok(LS, { NATS_CONTEXT: "prod" });
  await cli.refuses(LS, 4, DENIED, { NATS_CONTEXT: "prod", NATS_PASSWORD: "wrong" });
  await cli.refuses([...LS, "--no-context"], 4, DENIED, { NATS_CONTEXT: "prod" });
  await cli.refuses(LS, 2, /context "nope" .* no such file/, { NATS_CONTEXT: "nope" });
  await cli.refuses([...LS, "--context", context("nsc", { nsc: "nsc://a/b/c" })], 2, /has nsc/);
  const broken = [...LS, "--context", cli.file("broken.json", `{"password": hush}`)];
  assert.doesNotMatch(await cli.refuses(broken, 2, /is not JSON/), /hush/);

  const asOps = { NATS_USER: "ops", NATS_PASSWORD: "hush" };
  cli.file("nats/context.txt", "prod\n");
  await cli.ok(LS, asOps);
  context("prod", { ...prod, jetstream_domain: "far" });
  await cli.refuses(LS, 2, /take --js-domain from its selected context "prod"/, asOps);
  await cli.refuses([...LS, "--context", "prod"], 5, /No JetStream answered/);
  await cli.ok([...LS, "--no-context"], asOps);
});

Deno.test("a selected context's server is not replaced by the default one", () => {
  using cli = commandFor({ url: "" });
  Deno.mkdirSync(`${cli.dir}/nats/context`, { recursive: true });
  cli.file("nats/context/prod.json", `{"url":"nats://prod.invalid"}`);
  cli.file("nats/context.txt", "prod");
  // Only the settings are read here, so that a fault cannot reach a server on the default port.
  const flags = { server: { value: "URL", help: "" }, context: { value: "NAME", help: "" } };
  const settingsFor = (...words: string[]) =>
    new Settings(new Arguments({ name: "", flags: { flags } }, words));
  const before = Deno.env.get("XDG_CONFIG_HOME");
  Deno.env.set("XDG_CONFIG_HOME", cli.dir);
  try {
    assert.throws(() => settingsFor(), /take --server from .* give --context prod/);
    assert.equal(settingsFor("--server", "mine").text("server"), "mine");
    assert.equal(settingsFor("--context", "prod").text("server"), "nats://prod.invalid");
  } finally {
    if (before === undefined) Deno.env.delete("XDG_CONFIG_HOME");
    else Deno.env.set("XDG_CONFIG_HOME", before);
  }
});

Deno.test("a timeout is written as for the nats command, and what is not supported is named", async () => {
  await using t = await setUp();
  await t.addStream("DEAD");
  using cli = commandFor(t.server);
  const msOf = (text: string) =>
    new Arguments({ name: "", flags: { CONNECTION_FLAGS } }, ["--timeout", text]).duration(
      "timeout",
    );
  assert.deepEqual(["1m30s", "1.5h", ".5s", "1s500ms", "2000us", "1w1d"].map(msOf), [
    90_000,
    5_400_000,
    500,
    1500,
    2,
    691_200_000,
  ]);
  for (const text of ["1m30", "s", "1m 30s", "1M", "x1s"]) {
    assert.throws(() => msOf(text), /a time/);
  }
  await cli.ok(LS, { NATS_TIMEOUT: "1m30s" });
  await cli.refuses(LS, 2, /NATS_TIMEOUT must be a time/, { NATS_TIMEOUT: "soon" });
  await cli.refuses(LS, 2, /NATS_SOCKS_PROXY/, { NATS_SOCKS_PROXY: t.server.url });
  await cli.refuses([...LS, "--socks-proxy", t.server.url], 2, /--socks-proxy/);
  await cli.refuses(LS, 2, /NATS_TOKEN starts with env:/, { NATS_TOKEN: "env://SECRET" });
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
