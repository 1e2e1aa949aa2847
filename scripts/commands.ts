/** Runs other programs, and sees to it that none outlives this one. */

/** Runs a command to its end and returns what it printed. Throws, with the output, on failure. */
export async function output(
  command: string,
  args: string[],
  options: Deno.CommandOptions = {},
): Promise<string> {
  const result = await new Deno.Command(command, { args, ...options }).output();
  const [out, err] = [result.stdout, result.stderr].map((bytes) => new TextDecoder().decode(bytes));
  if (!result.success) throw new Error(`${command} ${args.join(" ")} failed:\n${out}${err}`);
  return out;
}

/** Whether the command exists and succeeds. */
export function runs(command: string, args: string[]): Promise<boolean> {
  return output(command, args).then(() => true, () => false);
}

/** A process in the background. */
export interface Background extends AsyncDisposable {
  child: Deno.ChildProcess;
  /** Ends it, and waits until it has gone. */
  stop(signal?: Deno.Signal): Promise<void>;
}

// Waits on a pipe from us. A line means that all is well; the pipe's end, that we have died.
const WATCHDOG =
  `trap '' INT TERM HUP; read -r _ || { kill -9 "$1"; sleep 0.2; [ -z "$2" ] || rm -rf "$2"; }`;

/** Starts a process that is killed, and `scratch` removed, however this one ends. */
export function background(
  command: string,
  options: Deno.CommandOptions,
  scratch = "",
): Background {
  const child = new Deno.Command(command, { stdin: "null", ...options }).spawn();
  const watchdog = Deno.build.os === "windows" ? undefined : new Deno.Command("sh", {
    args: ["-c", WATCHDOG, "sh", `${child.pid}`, scratch],
    stdin: "piped",
    stdout: "null",
    stderr: "null",
  }).spawn();

  let running = true;
  const gone = child.status.then(async () => {
    running = false;
    const pipe = watchdog?.stdin.getWriter();
    await pipe?.write(Uint8Array.of(10)).then(() => pipe.close(), () => {});
    await watchdog?.status;
  });
  const stop = (signal: Deno.Signal = "SIGKILL") => {
    try {
      if (running) child.kill(signal);
    } catch { /* it ended a moment ago */ }
    return gone;
  };
  return { child, stop, [Symbol.asyncDispose]: () => stop() };
}

/** Below the range from which systems give ports to connections, and to listeners on port 0. */
const FIRST_PORT = 10_000;
const PORTS = 10_000;

/** A loopback port that nothing else in this repository takes, even while nothing listens on it. */
export interface Reservation extends Disposable {
  port: number;
}

/** Reserves a port by listening on its partner, which is `PORTS` higher. */
export function reservePort(): Reservation {
  for (let tries = 1;; tries++) {
    const port = FIRST_PORT + Math.floor(Math.random() * PORTS);
    try {
      using held = new DisposableStack();
      held.use(Deno.listen({ hostname: "127.0.0.1", port: port + PORTS }));
      Deno.listen({ hostname: "127.0.0.1", port }).close();
      return Object.assign(held.move(), { port });
    } catch (error) {
      if (!(error instanceof Deno.errors.AddrInUse) || tries === 100) throw error;
    }
  }
}

/** A free loopback port. It stays reserved until this program ends. */
export function freePort(): number {
  return reservePort().port;
}
