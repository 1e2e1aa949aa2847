/** Runs one message through a pipeline, for `check --input`. */

import type { Pipeline } from "../../src/core/pipeline.ts";
import { observe } from "../../src/observe/observe.ts";
import type { Snapshot } from "../../src/observe/snapshot.ts";
import type { Trace, TraceStep } from "../../src/observe/traces/trace.ts";
import { traceTable } from "../../src/observe/traces/trace_table.ts";
import { traces } from "../../src/observe/traces/traces.ts";
import { run } from "../../src/run/run.ts";
import { testMsg } from "../../src/testing/test_msg.ts";
import type { Arguments } from "../shared/arguments.ts";
import { usageError } from "../shared/failure.ts";
import { counted, headerValue } from "../shared/terminal.ts";
import type { OfflineConnection } from "./offline.ts";

/** The values of `--reply`, by subject. */
export function repliesOf(args: Arguments): Map<string, string> {
  return new Map(
    args.all("reply").map((pair) => {
      const [subject, text] = pair.split(/=(.*)/s);
      if (subject && text !== undefined) return [subject, text];
      throw usageError("--reply must be SUBJECT=TEXT");
    }),
  );
}

/** The trace of the message that the flags describe, with its credentials hidden. */
export async function traceSample(pipeline: Pipeline, args: Arguments): Promise<Trace> {
  const given = Object.entries(args.headers()).map(([name, value]) => [name, value ?? ""]);
  const { subject, data, headers } = testMsg({
    subject: args.text("subject") ?? "sample",
    data: await args.file("input"),
    headers: Object.fromEntries(given),
  });
  const recorder = traces({ keep: 1 });
  // A failure is in the trace.
  await run([{ subject, data, headers }], observe(pipeline, recorder), { onError() {} }).done;
  const [trace] = recorder.recent;
  return { ...withoutCredentials(trace), steps: trace.steps.map(withoutCredentials) };
}

function withoutCredentials<Step extends TraceStep>(step: Step): Step {
  const hide = (snapshot: Snapshot): Snapshot => ({
    ...snapshot,
    headers: snapshot.headers.map(([name, value]) => [name, headerValue(name, value)]),
  });
  return { ...step, before: hide(step.before), after: step.after && hide(step.after) };
}

export function traceLines(trace: Trace, { sends, sendCount }: OfflineConnection): string[] {
  return [
    ...traceTable(trace).split("\n"),
    ...sends.map(({ step, subject, bytes }) =>
      `not sent: ${step} to ${subject}, ${counted(bytes, "byte")}`
    ),
    ...sendCount > sends.length ? [`not sent: ${sendCount - sends.length} more`] : [],
  ];
}
