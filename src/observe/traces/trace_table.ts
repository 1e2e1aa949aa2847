import { cut } from "../outcome.ts";
import { printable } from "../printable.ts";
import type { Snapshot } from "../snapshot.ts";
import type { Trace, TraceStep } from "./trace.ts";

const MAX_CELL_LENGTH = 100;

/** A heading, then a row for each step with what the step changed. */
export function traceTable(trace: Trace): string {
  const empty = { subject: trace.before.subject, headers: [], payload: "" };
  const rows = [
    ["step", "outcome", "ms", "change"],
    ["(in)", "", "", changes(empty, trace.before)],
    ...trace.steps.map((step) => [
      titleOf(step),
      step.outcome,
      step.durationMs?.toFixed(3) ?? "",
      step.after ? changes(step.before, step.after) : step.error ?? "",
    ]),
  ].map((row) => row.map(printable));
  const widths = [0, 1, 2].map((at) => rows.reduce((w, row) => Math.max(w, row[at].length), 0));
  const lines = rows.map(([step, outcome, ms, change]) =>
    [step.padEnd(widths[0]), outcome.padEnd(widths[1]), ms.padStart(widths[2]), change]
      .join("  ").trimEnd()
  );
  if (trace.omitted) lines.push(`and ${trace.omitted} more, past maxSteps`);

  const where = trace.failedStep ? ` at ${trace.failedStep}` : "";
  const took = trace.durationMs === undefined ? "" : ` in ${trace.durationMs.toFixed(3)} ms`;
  const heading = `#${trace.id} ${trace.before.subject}: ${trace.outcome}${where}${took}`;
  return [printable(heading), ...lines].join("\n");
}

function titleOf({ name, path, label }: TraceStep): string {
  const indent = "  ".repeat(path.split(".").length - 1);
  return `${indent}${label && label !== name ? `[${label}] ` : ""}${name}`;
}

function changes(before: Snapshot, after: Snapshot): string {
  const lines = ({ headers }: Snapshot) => headers.map(([name, value]) => `${name}: ${value}`);
  const [had, has] = [lines(before), lines(after)];
  return [
    ...after.subject === before.subject ? [] : [`subject ${after.subject}`],
    ...after.payload === before.payload ? [] : [after.payload || "(empty)"],
    ...had.filter((line) => !has.includes(line)).map((line) => `-${line}`),
    ...has.filter((line) => !had.includes(line)).map((line) => `+${line}`),
  ].map((change) => cut(change, MAX_CELL_LENGTH)).join("  ");
}
