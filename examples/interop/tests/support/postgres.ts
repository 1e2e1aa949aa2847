/** A real PostgreSQL on loopback, from Debian's packages. It needs no root. */

import pg from "pg";
import { background, output } from "../../../../scripts/commands.ts";
import { until } from "../../../../tests/support/basics.ts";
import { unpackWithLibraries } from "./debian.ts";
import { freePort } from "./ports.ts";

/** Debian 12's version, and what it links to beyond the libraries that apt itself needs. */
const VERSION = 15;
const LIBRARIES = [
  ...["libpq5", "libicu72", "libxml2", "libldap-2.5-0", "libsasl2-2", "libssl3"],
  ...["libgssapi-krb5-2", "libkrb5-3", "libk5crypto3", "libkrb5support0", "libkeyutils1"],
];
const NOBODY = 65534;

let unpacked: ReturnType<typeof unpackWithLibraries> | undefined;

/** Copies the programs and their libraries into `dir`, as the clone may be closed to other users. */
async function copyInto(dir: string) {
  const { root, env } =
    await (unpacked ??= unpackWithLibraries(`postgresql-${VERSION}`, LIBRARIES));
  await output("cp", ["-a", `${root}/usr`, dir]);
  for (const folder of env.LD_LIBRARY_PATH.split(":").filter(Boolean)) {
    const exists = await Deno.stat(folder).then(() => true, () => false);
    if (exists) await output("cp", ["-a", `${folder}/.`, `${dir}/usr/lib`]);
  }
  return {
    bin: `${dir}/usr/lib/postgresql/${VERSION}/bin`,
    env: { LD_LIBRARY_PATH: `${dir}/usr/lib` },
  };
}

/** A server with an empty database, and a client of it. Use it with `await using`. */
export async function startPostgres() {
  await using stack = new AsyncDisposableStack();
  const dir = await Deno.makeTempDir({ prefix: "msgpipe-postgres-" });
  stack.defer(() => Deno.remove(dir, { recursive: true }));
  const { bin, env } = await copyInto(dir);

  // PostgreSQL refuses to run as root.
  const user = Deno.uid() === 0 ? { uid: NOBODY, gid: NOBODY } : undefined;
  if (user) await Deno.chown(dir, NOBODY, NOBODY);
  const options = { env, cwd: dir, ...user };
  const settings = ["--username=postgres", "--auth=trust", "--encoding=UTF8", "--no-locale"];
  await output(`${bin}/initdb`, [...settings, "--no-sync", "data"], options);

  const port = freePort();
  const args = ["-D", "data", "-h", "127.0.0.1", "-p", `${port}`, "-k", dir, "-c", "jit=off"];
  const launch = () => background(`${bin}/postgres`, { ...options, args, stderr: "null" }, dir);
  let server = launch();
  // On SIGINT it ends its own child processes first.
  stack.defer(() => server.stop("SIGINT"));

  const url = `postgres://postgres@127.0.0.1:${port}/postgres`;
  let db!: pg.Client;
  await until(() => (db = new pg.Client(url)).connect().then(() => true, () => false));
  stack.defer(() => db.end());
  return Object.assign(stack.move(), {
    url,
    db,
    /** Stops the server and keeps its data. SIGINT is a clean stop, and SIGQUIT is like a crash. */
    async halt(signal: "SIGINT" | "SIGQUIT") {
      await db.end();
      await server.stop(signal);
    },
    /** Starts it again after `halt`. The first `db` stays closed. */
    start: () => void (server = launch()),
  });
}
