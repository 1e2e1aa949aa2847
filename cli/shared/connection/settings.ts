/** Where to connect and as whom: a flag, or else its variable, or else a context of `nats`. */

import { readFileSync } from "node:fs";
import { homedir } from "node:os";
import { join } from "node:path";
import process from "node:process";
import { show } from "../../../src/internal/text/show.ts";
import { type Arguments, readBytes } from "../arguments.ts";
import { usageError } from "../failure.ts";

/** For each flag, the field of a context that stands in for it. */
const FIELDS = {
  server: "url",
  user: "user",
  password: "password",
  token: "token",
  creds: "creds",
  nkey: "nkey",
  jwt: "user_jwt",
  seed: "user_seed",
  tlscert: "cert",
  tlskey: "key",
  tlsca: "ca",
  "js-domain": "jetstream_domain",
  "js-api-prefix": "jetstream_api_prefix",
  "inbox-prefix": "inbox_prefix",
} as const;

export type Setting = keyof typeof FIELDS;
type Context = Record<string, unknown>;

const UNSUPPORTED_FIELDS = ["socks_proxy", "nsc", "windows_cert_store"];
/** The settings that say which stream a command acts on. */
const LOCATION: Setting[] = ["server", "js-domain", "js-api-prefix"];
/** To `nats`, such a value says where to fetch a secret. */
const REFERENCE = /^(?:(?:file|env|op|nsc):\/\/|data:)/;

export class Settings {
  readonly #args: Arguments;
  readonly #context: Context;

  /** Refuses what `nats` would heed and this command cannot, since it might then act elsewhere. */
  constructor(args: Arguments) {
    this.#args = args;
    if (process.env.NATS_SOCKS_PROXY) {
      throw usageError("NATS_SOCKS_PROXY is set, and a SOCKS proxy is not supported; unset it");
    }
    const name = args.text("context");
    this.#context = name && !args.has("no-context") ? loadContext(name) : {};
    if (!name && !args.has("no-context")) refuseSelectedContext(args);
  }

  text(setting: Setting): string | undefined {
    const text = this.#args.text(setting) ?? fieldOf(this.#context, setting);
    const scheme = setting === "user" ? undefined : text?.match(REFERENCE)?.[0];
    if (!scheme || LOCATION.includes(setting)) return text;
    throw usageError(
      `${this.nameOf(setting)} starts with ${scheme}, which is not supported; give it directly`,
    );
  }

  /** The contents of the file that the setting names. */
  async file(setting: Setting): Promise<Uint8Array | undefined> {
    const path = this.text(setting);
    if (path === undefined) return undefined;
    // The path is left out, because a key is sometimes given in place of its file.
    const what = `the file of ${this.nameOf(setting)}`;
    return await readBytes(this.#args.text(setting) ? path : expand(path), what);
  }

  get isTlsFirst(): boolean {
    return this.#args.has("tlsfirst") || this.#context.tls_first === true;
  }

  /** What the user called it, for an error. */
  nameOf(setting: Setting): string {
    const isInContext = !this.#args.text(setting) && fieldOf(this.#context, setting);
    return isInContext ? `the context's ${FIELDS[setting]}` : this.#args.nameOf(setting);
  }
}

function fieldOf(context: Context, setting: Setting): string | undefined {
  const value = context[FIELDS[setting]];
  return value ? `${value}` : undefined;
}

/** A context's paths may start with `~`, and may hold variables. */
function expand(path: string): string {
  return path
    .replace(/\$(?:\{(\w+)\}|(\w+))/g, (_, braced, bare) => process.env[braced ?? bare] ?? "")
    .replace(/^~/, () => homedir());
}

function configPath(...names: string[]): string {
  return join(process.env.XDG_CONFIG_HOME || join(homedir(), ".config"), "nats", ...names);
}

/** A context by its name, or by the path of its JSON file. */
function readContext(name: string): Context {
  const path = name.endsWith(".json") ? name : configPath("context", `${name}.json`);
  let context;
  try {
    context = JSON.parse(readFileSync(path, "utf8"));
  } catch (error) {
    // The parser's error is left out, because it quotes the file, which may hold a password.
    const { code } = error as NodeJS.ErrnoException;
    const why = code === "ENOENT" ? "there is no such file" : code ?? "it is not JSON";
    throw usageError(`cannot read the context ${show(name)} from ${path}: ${why}`);
  }
  if (context?.constructor === Object) return context;
  throw usageError(`the context ${show(name)} in ${path} is no JSON object`);
}

function loadContext(name: string): Context {
  const context = readContext(name);
  const field = UNSUPPORTED_FIELDS.find((field) => context[field]);
  if (field) throw usageError(`the context ${show(name)} has ${field}, which is not supported`);
  return context;
}

/**
 * `nats` falls back on the context of `nats context select`. To follow it would move a script that
 * names no server from this machine to that one, and to ignore it would surprise an operator.
 */
function refuseSelectedContext(args: Arguments): void {
  let name: string, context: Context;
  try {
    name = readFileSync(configPath("context.txt"), "utf8").trim();
    context = readContext(name);
  } catch {
    return; // None is selected, or it is gone.
  }
  const setting = LOCATION.find((setting) =>
    !args.text(setting) && (fieldOf(context, setting) || (setting === "server" && context.nsc))
  );
  if (!setting) return;
  throw usageError(
    `the nats command would take --${setting} from its selected context ${show(name)}; ` +
      `give --context ${name} to do the same, or --no-context`,
  );
}
