/** Finds a nats-server, or unpacks Debian's package into the git-ignored cache. */

import { fileURLToPath } from "node:url";
import { output, runs } from "./commands.ts";

const CACHE = fileURLToPath(new URL("../.cache", import.meta.url));

/** Debian's suites, newest first: forky has nats-server 2.15, and trixie 2.10. */
const NEWER_SUITES = ["forky", "trixie"];

const INSTALL: Record<string, string> = {
  darwin: "brew install nats-server",
  windows: "scoop install main/nats-server",
  other: "go install github.com/nats-io/nats-server/v2@latest",
};

/**
 * Unpacks a Debian package, without its dependencies and without root, and returns its folder.
 * With `suite`, it comes from that Debian release and not from the machine's own. The packages in
 * `others` go into the same folder.
 */
export async function unpack(name: string, suite?: string, others: string[] = []): Promise<string> {
  const target = `${CACHE}/${name}-${suite || "system"}`;
  if (await Deno.stat(target).then(() => true, () => false)) return target;

  console.error(`Unpacking ${name}${suite ? ` from ${suite}` : ""} into .cache`);
  await Deno.mkdir(CACHE, { recursive: true });
  const work = await Deno.makeTempDir({ dir: CACHE });
  try {
    await Deno.mkdir(`${work}/lists/partial`, { recursive: true });
    const settings = [`Dir::State::Lists=${work}/lists`, `Dir::Cache=${work}`];
    if (suite) {
      await Deno.writeTextFile(`${work}/sources.list`, await sourceLine(suite));
      settings.push(`Dir::Etc::SourceList=${work}/sources.list`, "Dir::Etc::SourceParts=-");
    }
    const options = settings.flatMap((setting) => ["-o", setting]);
    // One unreachable source fails the update, yet the package may be in another.
    const update = await output("apt-get", [...options, "update"]).catch(String);
    const download = [...options, "download", name, ...others];
    await output("apt-get", download, { cwd: work }).catch((error) => {
      throw new Error(`${error.message}\napt-get update said:\n${update}`);
    });
    for (const file of await Array.fromAsync(Deno.readDir(work))) {
      if (file.name.endsWith(".deb")) {
        await output("dpkg", ["-x", file.name, "root"], { cwd: work });
      }
    }
    // Another process may have unpacked it meanwhile.
    await Deno.rename(`${work}/root`, target).catch(() => Deno.stat(target));
    return target;
  } finally {
    await Deno.remove(work, { recursive: true });
  }
}

/** An apt source for another Debian suite, on the mirror that this machine already uses. */
async function sourceLine(suite: string): Promise<string> {
  const uris = await output("apt-get", ["update", "--print-uris"]);
  const mirror = uris.match(/'(\S+\/debian)\/dists\//)?.[1];
  if (!mirror) throw new Error(`apt has no Debian mirror to take the ${suite} suite from`);
  return `deb [signed-by=/usr/share/keyrings/debian-archive-keyring.gpg] ${mirror} ${suite} main\n`;
}

/** Unpacks the server of a Debian suite, or of the machine's own, and checks that it runs here. */
async function serverOf(suite?: string): Promise<string> {
  const binary = `${await unpack("nats-server", suite)}/usr/sbin/nats-server`;
  await output(binary, ["--version"]);
  return binary;
}

/** The newest server that apt can give. The choice is cached, so a failed download is tried once. */
async function newestServer(): Promise<string> {
  const choice = `${CACHE}/nats-server-suite`;
  const earlier = await Deno.readTextFile(choice).catch(() => undefined);
  if (earlier !== undefined) return serverOf(earlier);
  for (const suite of NEWER_SUITES) {
    try {
      const binary = await serverOf(suite);
      await Deno.writeTextFile(choice, suite);
      return binary;
    } catch (error) {
      console.error(`No nats-server from ${suite}: ${(error as Error).message.split("\n")[0]}`);
    }
  }
  const binary = await serverOf();
  await Deno.writeTextFile(choice, "");
  return binary;
}

/** The server to run: `NATS_SERVER`, that of `NATS_SUITE`, the PATH's, or the newest from apt. */
export async function natsBinary(): Promise<string> {
  const chosen = Deno.env.get("NATS_SERVER");
  if (chosen) {
    if (await runs(chosen, ["--version"])) return chosen;
    throw new Error(`NATS_SERVER is "${chosen}", which does not run`);
  }
  const suite = Deno.env.get("NATS_SUITE");
  if (!suite && await runs("nats-server", ["--version"])) return "nats-server";
  if (await runs("apt-get", ["--version"])) return suite ? serverOf(suite) : newestServer();
  throw new Error(
    `nats-server was not found. Install it: ${INSTALL[Deno.build.os] ?? INSTALL.other}`,
  );
}
