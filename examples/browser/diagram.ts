// Draws the pipeline from its outline, and keeps each step's figures up to date.

import type { Held, Outline, StepMetrics, Trace } from "@msgpipe/msgpipe/observe";
import { duration, el, setText } from "./dom.ts";

const OUTCOMES = ["ok", "dropped", "rejected", "failed"] as const;

/** Draws into `parent`, and returns the way to show new figures. */
export function drawDiagram(parent: HTMLElement, pipeline: Outline) {
  const cards = new Map<string, { card: HTMLElement; counts: HTMLElement[]; time: HTMLElement }>();

  function drawCard({ name, detail, path }: Outline): HTMLElement {
    const counts = OUTCOMES.map((outcome) => el("span", `count ${outcome}`));
    const time = el("span", "time");
    const title = el("span", "title", el("b", "", name), " ", el("span", "detail", detail ?? ""));
    const card = el("div", "card", title, el("span", "figures", ...counts, time));
    card.dataset.path = path;
    cards.set(path, { card, counts, time });
    return card;
  }

  function draw(step: Outline): HTMLElement {
    if (!step.flow) return drawCard(step);
    if (step.flow === "sequence") {
      return el("ol", "sequence", ...step.children.map((child) => el("li", "", draw(child))));
    }
    const branches = step.children.map((child) => {
      const needs = child.needs.length ? `after ${child.needs.join(", ")}` : "at once";
      const label = step.flow === "parallel" ? needs : child.label;
      return el("li", "", label ? el("span", "label", label) : "", draw(child));
    });
    return el("div", "group", drawCard(step), el("ul", "branches", ...branches));
  }

  parent.append(draw(pipeline));

  return (steps: StepMetrics[], recent: readonly Trace[], held: readonly Held[]) => {
    const runs = recent.flatMap((trace) => trace.steps);
    for (const { path, counts } of steps) {
      const shown = cards.get(path);
      if (!shown) continue;
      OUTCOMES.forEach((outcome, i) => {
        setText(shown.counts[i], counts[outcome] || !i ? `${counts[outcome]} ${outcome}` : "");
      });
      // A median, so that one message held by the stepper does not swamp the figure.
      const times = runs.flatMap((run) => run.path === path ? run.durationMs ?? [] : []);
      setText(shown.time, duration(times.sort((a, b) => a - b)[times.length >> 1]));
      shown.card.classList.toggle("held", held.some((one) => one.path === path));
    }
  };
}
