import { perSecond, table, verdict } from "./measure.ts";

/** Prints the rates of the bare calls and then of a step, which should reach 0.8 of theirs. */
export function compare(title: string, nanos: Record<string, number>, unit = "msg/s"): void {
  const [[, bare], [name, ours]] = Object.entries(nanos);
  table(title, perSecond(nanos), unit);
  verdict(name, bare / ours, { atLeast: 0.8 });
}
