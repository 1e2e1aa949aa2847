// `deno task bench [name...]`: each benchmark in a process of its own, so that none warms another.

import { fileURLToPath } from "node:url";

const ALL = [
  "core",
  "steps",
  "observe",
  "runners",
  "relay",
  "event_loop",
  "conditions",
  "ordered",
  "parking",
  "scopes",
  "memory",
  "letters",
  "files",
  "checks",
  "big_integers",
  "follow",
  "streamed",
  "jobs",
  "schedule",
  "rate_limit",
  "offload",
  "profile",
];

for (const name of Deno.args.length ? Deno.args : ALL) {
  if (!ALL.includes(name)) throw new Error(`no benchmark "${name}"; choose from ${ALL.join(", ")}`);
  const file = fileURLToPath(new URL(`${name}.ts`, import.meta.url));
  const args = ["run", "-A", "--v8-flags=--expose-gc", file];
  const { success } = await new Deno.Command(Deno.execPath(), { args }).spawn().status;
  if (!success) Deno.exitCode = 1;
}
