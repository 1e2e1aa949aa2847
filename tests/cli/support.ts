/** Runs the command in a process of its own, always with the address of a test's own server. */

import assert from "node:assert/strict";
import { fileURLToPath } from "node:url";
import { launchProgram } from "../support/program.ts";

export const pathOf = (file: string) => fileURLToPath(new URL(`../../${file}`, import.meta.url));
export const ORDERS = [pathOf("examples/pipelines/orders.yaml"), "--var", "OUT=checked"];

type Env = Record<string, string>;
const quoted = (word: string) => `'${word.replaceAll("'", `'\\''`)}'`;

/** The command for this server, in a folder of its own. Use it with `using`. */
export function commandFor({ url }: { url: string }, config = pathOf("tests/deno.json")) {
  const denoArgs = ["run", "-A", "--quiet", "--config", config, pathOf("cli/main.ts")];
  const dir = Deno.makeTempDirSync({ prefix: "msgpipe-cli-" });
  const inherited = Object.entries(Deno.env.toObject()).filter(([name]) => !/^NATS_/.test(name));
  const options = (env: Env) => ({
    cwd: dir,
    clearEnv: true,
    env: {
      ...Object.fromEntries(inherited),
      NO_COLOR: "1",
      NATS_URL: url,
      XDG_CONFIG_HOME: dir,
      ...env,
    },
  });
  const launch = (args: string[], env: Env = {}) =>
    launchProgram(Deno.execPath(), { args: [...denoArgs, ...args], ...options(env) });
  const shellLine = (args: string[]) =>
    [Deno.execPath(), ...denoArgs, ...args].map(quoted).join(" ");

  async function run(args: string[], env: Env = {}) {
    await using program = launch(args, env);
    return { code: await program.exitCode(), ...program.output };
  }

  /** What it prints when it succeeds. */
  async function ok(args: string[], env: Env = {}): Promise<string> {
    const { code, stdout, stderr } = await run(args, env);
    assert.equal(code, 0, stdout + stderr);
    return stdout;
  }

  return {
    dir,
    launch,
    run,
    ok,
    json: async (args: string[]) => JSON.parse(await ok([...args, "--json"])),
    /** Asserts the exit code and the cause, with no stack trace. Returns all that it printed. */
    async refuses(args: string[], exitCode: number, cause: RegExp, env: Env = {}) {
      const { code, stdout, stderr } = await run(args, env);
      assert.match(stderr, cause);
      assert.equal(code, exitCode, stderr);
      assert.doesNotMatch(stderr, /^\s+at |\\n\s+at /m);
      return stdout + stderr;
    },
    /** Runs it on a terminal, which util-linux's `script` provides. */
    onTerminal: (args: string[]) =>
      launchProgram("script", {
        args: ["-qec", shellLine(args), "/dev/null"],
        stdin: "piped",
        ...options({}),
      }),
    /** Runs it with `rest` after it in a shell, and gives the command's own exit code. */
    inShell: (args: string[], rest: string) =>
      launchProgram("bash", {
        args: ["-c", `${shellLine(args)} ${rest}; exit \${PIPESTATUS[0]}`],
        ...options({}),
      }),
    /** Writes a file in its folder, and returns the name. */
    file(name: string, text: string): string {
      Deno.writeTextFileSync(`${dir}/${name}`, text);
      return name;
    },
    [Symbol.dispose]: () => Deno.removeSync(dir, { recursive: true }),
  };
}
