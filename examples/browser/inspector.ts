// Shows one message before and after each step.

import type { Snapshot, Trace, TraceStep } from "@msgpipe/msgpipe/observe";
import { duration, el } from "./dom.ts";

/** Returns the way to show a trace. Only the steps that have moved on are drawn again. */
export function inspector(list: HTMLElement, choose: (trace: Trace) => void) {
  let shown: Trace | undefined;
  let outcomes: string[] = [];
  // The next message must not replace the one that the keyboard is in.
  list.addEventListener("focusin", () => shown && choose(shown));

  return (trace: Trace) => {
    if (trace !== shown) {
      list.replaceChildren();
      outcomes = [];
    }
    shown = trace;
    trace.steps.forEach((step, i) => {
      if (outcomes[i] === step.outcome) return;
      outcomes[i] = step.outcome;
      const item = drawStep(step, trace.steps.some(({ path }) => path.startsWith(`${step.path}.`)));
      if (list.children[i]) list.children[i].replaceWith(item);
      else list.append(item);
    });
  };
}

function drawStep(step: TraceStep, holdsOthers: boolean): HTMLElement {
  const before = textOf(step.before);
  const after = step.after && textOf(step.after);
  const summary = el(
    "summary",
    "",
    el("b", "", step.name),
    el("span", "detail", before === after ? "unchanged" : ""),
    el("span", "time", duration(step.durationMs)),
    el("span", `badge ${step.outcome}`, step.outcome),
  );
  const panes = el(
    "div",
    "panes",
    pane("before", before),
    after === undefined
      ? pane("after", step.error ?? "not yet", step.outcome)
      : pane("after", after, before === after ? "" : "changed"),
  );
  const details = el("details", "", summary, panes);
  details.open = before !== after && !holdsOthers;
  return el("li", step.path.includes(".") ? "nested" : "", details);
}

function pane(side: string, text: string, kind = ""): HTMLElement {
  const pieces = text.split(/(?<=,)/).flatMap((piece) => [piece, el("wbr", "")]);
  return el("div", `pane ${side} ${kind}`, el("span", "side", side), el("pre", "", ...pieces));
}

function textOf({ headers, payload }: Snapshot): string {
  return [...headers.map(([name, value]) => `${name}: ${value}`), payload].join("\n");
}
