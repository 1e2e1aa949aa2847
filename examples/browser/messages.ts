// The list of recent messages. It is a radio group, so the arrow keys move through it.

import type { Trace } from "@msgpipe/msgpipe/observe";
import { duration, el, setText } from "./dom.ts";

/** Returns the way to bring the list up to date. The row in use outlasts its trace. */
export function messageList(list: HTMLElement, choose: (trace: Trace) => void) {
  const rows = new Map<Trace, ReturnType<typeof drawRow>>();

  function drawRow(trace: Trace) {
    const radio = Object.assign(el("input", ""), { type: "radio", name: "message" });
    radio.addEventListener("change", () => choose(trace));
    const outcome = el("span", "");
    const time = el("span", "time");
    const { subject, payload } = trace.before;
    const row = el(
      "label",
      "message",
      radio,
      el("span", "subject", el("span", "id", `#${trace.id} `), subject),
      time,
      outcome,
      el("code", "", payload),
    );
    list.prepend(row);
    return { row, radio, outcome, time };
  }

  return (recent: readonly Trace[], chosen: Trace | undefined) => {
    for (const trace of recent) if (!rows.has(trace)) rows.set(trace, drawRow(trace));
    for (const [trace, { row, radio, outcome, time }] of rows) {
      radio.checked = trace === chosen;
      outcome.className = `badge ${trace.outcome}`;
      setText(outcome, trace.outcome);
      setText(time, duration(trace.durationMs));
      if (recent.includes(trace) || radio.checked || radio === document.activeElement) continue;
      row.remove();
      rows.delete(trace);
    }
  };
}
