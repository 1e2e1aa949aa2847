import { endsWithin } from "../internal/async/ends_within.ts";
import { requireDelay, requireMethods, requireOptions, requireThat } from "../internal/options.ts";
import { NAME_OF, type RunnerNames, type RunnerStats } from "../internal/runner_facts.ts";
import type { Runner } from "./runner.ts";
import { ClosedByOwner } from "../internal/watch.ts";

/** Options for {@linkcode supervise}. */
export interface SuperviseOptions {
  /** The connection, which is drained and closed once the runners have stopped. */
  nc?: {
    drain(): Promise<void>;
    close(): Promise<void>;
    closed(): Promise<void | Error>;
  };
  /** What `/metrics` answers with, such as the result of `metrics()`. */
  metrics?: { prometheus(): string };
}

/** How a process is doing. */
export interface Health {
  /** False once a runner has failed, or all have stopped. Only a restart helps then. */
  live: boolean;
  /** Whether every runner that has not finished is `running`, and no stop has begun. */
  ready: boolean;
  /**
   * A copy of each runner's stats, in the order in which they were given. One that `metrics` tracks
   * has its `name` there.
   */
  runners: (RunnerStats & { name?: string })[];
}

/** Runners that live and stop as one. */
export interface Supervisor extends AsyncDisposable {
  /** Resolves once all have stopped and the connection is closed. Rejects with the first failure. */
  readonly done: Promise<void>;
  /** Stops all runners together, each with `timeoutMs` (30,000), and then drains the connection. */
  stop(options?: { timeoutMs?: number }): Promise<void>;
  /** The state at this moment. */
  health(): Health;
  /** An HTTP handler for `/healthz`, `/readyz` and `/metrics`. */
  readonly fetch: (request: Request) => Response;
}

/** A drain waits for the server, which may be unreachable. */
const DRAIN_TIMEOUT_MS = 2000;

/**
 * Ties runners together: they stop as one, one that fails stops the rest, and they share a health
 * check.
 *
 * @example
 * ```ts
 * import type { NatsConnection } from "@nats-io/nats-core";
 * import { type Runner, supervise } from "@msgpipe/msgpipe/run";
 *
 * async function main(nc: NatsConnection, runners: Runner[]) {
 *   const app = supervise(runners, { nc });
 *   Deno.addSignalListener("SIGTERM", () => app.stop());
 *   await app.done;
 * }
 * ```
 */
export function supervise(runners: readonly Runner[], options: SuperviseOptions = {}): Supervisor {
  requireThat(Array.isArray(runners), "supervise: runners", "an array", runners);
  requireThat(runners.length > 0, "supervise: the number of runners", "1 or more", 0);
  runners.forEach((runner, at) => requireMethods(`supervise: runners[${at}]`, runner, "stop"));
  requireOptions("supervise", options, ["nc", "metrics"]);
  const { nc, metrics } = options;
  if (nc !== undefined) requireMethods("supervise: nc", nc, "drain", "close", "closed");
  if (metrics !== undefined) requireMethods("supervise: metrics", metrics, "prometheus");

  const all: Runner[] = [...runners];
  let phase: "running" | "stopping" | "draining" | "ended" = "running";
  let failure: { cause: unknown } | undefined;

  function stopAll(options?: { timeoutMs?: number }): void {
    if (phase === "running") phase = "stopping";
    for (const runner of all) runner.stop(options);
  }

  function fail(cause: unknown): void {
    if (phase === "draining" || phase === "ended") return;
    failure ??= { cause };
    if (phase === "running") stopAll();
  }

  // A runner made by `run` does not watch the connection itself.
  nc?.closed().then((error) => fail(error || new ClosedByOwner()));
  const ended = Promise.all(all.map((runner) => runner.done.catch(fail))).then(async () => {
    phase = "draining";
    // It rejects if the connection is closed already, which leaves nothing to do.
    if (nc) await endsWithin(DRAIN_TIMEOUT_MS, nc.drain()).then(() => nc.close());
    phase = "ended";
  });
  const done = ended.then(() => {
    if (failure) throw failure.cause;
  });
  // The runner has reported the cause, so nobody has to await `done`.
  done.catch(() => {});

  function stop(options: { timeoutMs?: number } = {}): Promise<void> {
    requireOptions("stop", options, ["timeoutMs"]);
    if (options.timeoutMs !== undefined) requireDelay("stop: timeoutMs", options.timeoutMs, 0);
    stopAll(options);
    return ended;
  }

  function health(): Health {
    const stats = all.map((runner) => {
      const name = (metrics as RunnerNames | undefined)?.[NAME_OF]?.(runner.stats);
      return { ...name && { name }, ...structuredClone(runner.stats) };
    });
    const working = stats.every(({ state }) => state === "running" || state === "stopped");
    return {
      live: !failure && phase !== "ended",
      ready: phase === "running" && working,
      runners: stats,
    };
  }

  return {
    done,
    stop,
    health,
    fetch: (request) => answer(request, health, metrics),
    [Symbol.asyncDispose]: () => stop(),
  };
}

function answer(
  { url, method }: Request,
  health: () => Health,
  metrics: SuperviseOptions["metrics"],
): Response {
  const respond = (status: number, type: string, body: string) =>
    new Response(method === "HEAD" ? null : body, {
      status,
      headers: { "Content-Type": type, "Cache-Control": "no-store", Allow: "GET, HEAD" },
    });
  if (method !== "GET" && method !== "HEAD") return respond(405, "text/plain", "use GET\n");

  const { pathname } = new URL(url);
  if (pathname === "/healthz" || pathname === "/readyz") {
    const now = health();
    const isWell = pathname === "/healthz" ? now.live : now.ready;
    return respond(isWell ? 200 : 503, "application/json", `${JSON.stringify(now)}\n`);
  }
  if (pathname !== "/metrics") {
    return respond(404, "text/plain", "try /healthz, /readyz or /metrics\n");
  }
  if (!metrics) return respond(404, "text/plain", "supervise was given no metrics\n");
  return respond(200, "text/plain; version=0.0.4; charset=utf-8", metrics.prometheus());
}
