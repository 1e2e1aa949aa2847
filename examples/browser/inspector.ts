// Shows how one message ended, and the message before and after each step.

import type { Held, Outline, Snapshot, Trace, TraceStep } from "@msgpipe/msgpipe/observe";
import { byId, duration, el, setBadge, setText, stateOf, watchPointer } from "./dom.ts";

/** Returns the way to show a trace. Only the steps that have moved on are drawn again. */
export function inspector(pipeline: Outline, choose: (trace: Trace) => void) {
  const list = byId("steps");
  const isPointedAt = watchPointer(list);
  const titles = new Map(titlesIn(pipeline));
  let shown: Trace | undefined;
  let states: string[] = [];
  // The next message must not replace the one that the keyboard is in.
  list.addEventListener("focusin", () => shown && choose(shown));

  function showVerdict(trace: Trace, held: readonly Held[]): void {
    const state = stateOf(trace, held);
    // A step starts after the wrappers around it, so the last that ended this way is the cause.
    const cause = trace.steps.findLast(({ outcome }) => outcome === trace.outcome);
    let where = trace.after ? "with this result" : cause ? `at ${titles.get(cause.path)}` : "";
    if (state === "paused") where = `before ${held.map(({ path }) => titles.get(path)).join(", ")}`;
    setText(byId("inspected"), `#${trace.id} ${trace.before.subject}`);
    setBadge(byId("outcome"), state);
    setText(byId("where"), where);
    setText(byId("reason"), trace.after ? textOf(trace.after) : trace.error ?? "");
  }

  /** Returns whether a step was drawn. */
  function showSteps({ steps }: Trace, held: readonly Held[]): boolean {
    let hasChanged = false;
    steps.forEach((step, i) => {
      const state = stateOf(step, held);
      if (states[i] === state) return;
      states[i] = state;
      hasChanged = true;
      const holdsOthers = steps.some(({ path }) => path.startsWith(`${step.path}.`));
      const item = drawStep(step, titles.get(step.path)!, state, holdsOthers);
      if (list.children[i]) list.children[i].replaceWith(item);
      else list.append(item);
    });
    return hasChanged;
  }

  return (next: Trace, isChosen: boolean, held: readonly Held[]) => {
    // Nor must it replace the one that the pointer is on.
    const trace = shown && !isChosen && isPointedAt() ? shown : next;
    const isAnother = trace !== shown;
    if (isAnother) {
      list.replaceChildren();
      states = [];
    }
    shown = trace;
    showVerdict(trace, held);
    const hasChanged = showSteps(trace, held);
    // A message opens at its first step. While it is stepped, its latest step stays in view.
    if (hasChanged) {
      list.scrollTop = isAnother && trace.outcome !== "running" ? 0 : list.scrollHeight;
    }
  };
}

/** The path and the title, such as "tap charge", of a step and of all the steps inside it. */
function titlesIn({ path, name, detail, children }: Outline): [string, string][] {
  return [[path, detail ? `${name} ${detail}` : name], ...children.flatMap(titlesIn)];
}

function drawStep(step: TraceStep, title: string, state: string, holdsOthers: boolean) {
  const before = textOf(step.before);
  const after = step.after && textOf(step.after);
  const summary = el(
    "summary",
    "",
    el("b", "", title),
    el("span", "detail", before === after ? "unchanged" : ""),
    el("span", "time", duration(step.durationMs)),
    setBadge(el("span", ""), state),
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
