/**
 * The relay against the bare protocol calls, a release and Go, on disk, with a default consumer.
 *
 *     deno run -A bench/relay.ts [--runtime Deno] [--processes 3] [--release 427557f] [--only cpu]
 *
 * `--only` may be repeated, and takes `cpu`, `go`, `settings` or `ordered`.
 *
 * Each contender has a process of its own, and they take short turns, because a machine's speed
 * drifts. A figure is the median of several such sets of processes. No collection is forced.
 */

import { parseArgs } from "node:util";
import { connect } from "@nats-io/transport-node";
import { background, output } from "../scripts/commands.ts";
import { startServer } from "../scripts/nats_server.ts";
import { buildGoRelay } from "./go_relay.ts";
import { median, table, verdict } from "./measure.ts";
import { bundleProgram, here } from "./runtimes.ts";
import { fillStream, requireWritten, type Streams } from "./streams.ts";

const TURN = 20_000;
const WARM_UP_TURNS = 2;
const TURNS = 10;

const { values: options } = parseArgs({
  options: {
    runtime: { type: "string", multiple: true, default: ["Deno", "Node"] },
    processes: { type: "string", default: "3" },
    release: { type: "string", default: "427557f" },
    only: { type: "string", multiple: true, default: ["cpu", "go", "settings", "ordered"] },
  },
});

/** Nanoseconds for each message. */
interface Cost {
  wall: number;
  cpu: number;
}

/** A command line for each contender, by name. */
type Commands = Record<string, string[]>;

/** Bundles today's contender with the source of a commit. */
async function bundleAt(commit: string): Promise<string> {
  const root = here(`../.cache/relay-${commit}`);
  await Deno.mkdir(root, { recursive: true });
  const files = ["deno.json", "mod.ts", "src"];
  await output("git", ["archive", "-o", `${root}/source.tar`, commit, ...files], {
    cwd: here(".."),
  });
  await output("tar", ["-xf", "source.tar"], { cwd: root });
  await output("cp", ["-R", here("../bench"), root]);
  return await bundleProgram("contender", root);
}

function start([command, ...args]: string[]) {
  const program = background(command, { args, stdin: "piped", stdout: "piped" });
  const input = program.child.stdin.getWriter();
  const lines = program.child.stdout.pipeThrough(new TextDecoderStream()).getReader();
  return Object.assign(program, {
    async takeTurn(streams: Streams): Promise<Cost> {
      await streams.reset();
      await input.write(new TextEncoder().encode(`${TURN}\n`));
      const { value } = await lines.read();
      await requireWritten(streams, TURN);
      const [wall, cpu] = value!.split(" ").map((nanos) => Number(nanos) / TURN);
      return { wall, cpu };
    },
  });
}

/** Each contender's mean cost, in one set of processes. */
async function raceOnce(commands: Commands, streams: Streams): Promise<Record<string, Cost>> {
  await using stack = new AsyncDisposableStack();
  const all = Object.entries(commands).map(([name, command]) => (
    { name, process: stack.use(start(command)), cost: { wall: 0, cpu: 0 } }
  ));
  for (let turn = -WARM_UP_TURNS; turn < TURNS; turn++) {
    for (const { process, cost } of turn % 2 ? all.toReversed() : all) {
      const { wall, cpu } = await process.takeTurn(streams);
      if (turn < 0) continue;
      cost.wall += wall / TURNS;
      cost.cpu += cpu / TURNS;
    }
  }
  return Object.fromEntries(all.map(({ name, cost }) => [name, cost]));
}

/** Prints the medians. Returns what gives the median ratio of two contenders' costs. */
async function race(title: string, commands: Commands, streams: Streams) {
  const sets: Record<string, Cost>[] = [];
  while (sets.length < Number(options.processes)) sets.push(await raceOnce(commands, streams));
  const medians = (figure: (cost: Cost) => number) =>
    Object.fromEntries(
      Object.keys(commands).map((name) => [name, median(sets.map((set) => figure(set[name])))]),
    );
  table(`${title}: processor time for a message`, medians(({ cpu }) => cpu));
  table(`${title}: throughput`, medians(({ wall }) => 1e9 / wall), "a second");
  return (kind: keyof Cost, a: string, b: string) =>
    median(sets.map((set) => set[a][kind] / set[b][kind]));
}

const wants = (part: string) => options.only.includes(part);
const today = await bundleProgram("contender");
const released = wants("cpu") ? await bundleAt(options.release) : "";
const goRelay = wants("go") || wants("ordered") ? await buildGoRelay() : "";
await using server = await startServer();
await using nc = await connect({ servers: server.url });
const go: Commands = goRelay ? { Go: [goRelay, server.url] } : {};

for (const runtime of options.runtime) {
  const isDeno = runtime === "Deno";
  const relay = (name: string, bundle = today) => [
    ...isDeno ? [Deno.execPath(), "run", "-A"] : ["node"],
    ...[bundle, server.url, name],
  ];

  if (wants("cpu") || wants("go")) {
    const ratio = await race(`The relay (${runtime})`, {
      msgpipe: relay("msgpipe"),
      ...wants("cpu") && {
        "bare calls": relay("bare"),
        [options.release]: relay("msgpipe", released),
      },
      ...wants("go") && go,
    }, await fillStream(nc, TURN));
    if (wants("cpu")) {
      const { release } = options;
      verdict("processor time over the bare calls", ratio("cpu", "msgpipe", "bare calls"), {
        atMost: 1.2,
      });
      verdict(`processor time over ${release}`, ratio("cpu", "msgpipe", release), { atMost: 0.85 });
      verdict(`throughput against ${release}`, ratio("wall", release, "msgpipe"), {
        atLeast: 0.98,
      });
    }
    if (wants("go") && goRelay) {
      const atLeast = isDeno ? 0.9 : 0.8;
      verdict("throughput against Go", ratio("wall", "Go", "msgpipe"), { atLeast });
    }
  }

  if (wants("settings")) {
    await race(`Other settings (${runtime})`, {
      "concurrency 256": relay("msgpipe"),
      "the same, prefetch 512": relay("prefetching"),
      "concurrency 900": relay("wide"),
      "1000, max_ack_pending 4000": relay("widest"),
      "bare calls, 900 in flight": relay("wideBare"),
    }, await fillStream(nc, TURN));
  }

  if (wants("ordered")) {
    const streams = await fillStream(nc, TURN, { subjectOf: (n) => `in.${n % 1000}` });
    const contenders = { ordered: relay("ordered"), ...go };
    const ratio = await race(`The same on 1,000 keys (${runtime})`, contenders, streams);
    if (goRelay && isDeno) {
      verdict("throughput against Go", ratio("wall", "Go", "ordered"), { atLeast: 0.7 });
    }
  }
}
