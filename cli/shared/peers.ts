/** The packages that only some commands need, and that a user of the library may not have. */

import process from "node:process";
import { EXIT, Failure } from "./failure.ts";

const LOADERS = {
  "@nats-io/transport-node": () => import("@nats-io/transport-node"),
  "@nats-io/jetstream": () => import("@nats-io/jetstream"),
  "@nats-io/kv": () => import("@nats-io/kv"),
};

export type Peer = keyof typeof LOADERS;

/** How Node, Bun, Deno and the library's own loader say that a package is not there. */
const MISSING =
  /(?:Cannot find (?:package|module)|Could not find package|install the package) ['"]((?:@[\w.-]+\/)?\w[\w.-]*)['"]/g;

/** Throws, with the line that installs them, if the text says that packages are missing. */
export function refuseMissingPackages(text: string): void {
  const names = [...new Set(Array.from(text.matchAll(MISSING), ([, name]) => name))];
  if (names.length === 0) return;
  const line = process.versions.bun
    ? `bun add ${names.join(" ")}`
    : process.versions.deno
    ? `deno add ${names.map((name) => `npm:${name}`).join(" ")}`
    : `npm install ${names.join(" ")}`;
  throw new Failure(EXIT.missingPackage, `this needs ${names.join(" and ")}. Run:\n  ${line}`);
}

/** Throws unless all of the packages can be loaded. */
export async function requirePeers(...names: Peer[]): Promise<void> {
  const results = await Promise.allSettled(names.map((name) => LOADERS[name]()));
  const errors = results.flatMap((result) => result.status === "rejected" ? [result.reason] : []);
  refuseMissingPackages(errors.map((error) => error?.message).join("\n"));
  if (errors.length > 0) throw errors[0];
}
