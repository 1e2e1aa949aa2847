// The list of recent messages. It is a radio group, so the arrow keys move through it.

import type { Held, Trace } from "@msgpipe/msgpipe/observe";
import { byId, duration, el, setBadge, setText, stateOf, watchPointer } from "./dom.ts";

/** Returns the way to bring the list up to date. The row in use outlasts its trace. */
export function messageList(choose: (trace: Trace) => void) {
  const list = byId("messages");
  const isPointedAt = watchPointer(list);
  const rows = new Map<Trace, ReturnType<typeof drawRow>>();

  function drawRow(trace: Trace) {
    const radio = Object.assign(el("input", ""), { type: "radio", name: "message" });
    radio.addEventListener("change", () => choose(trace));
    // On a narrow screen the verdict is below the list. An arrow key's click has a `detail` of 0.
    radio.addEventListener("click", ({ detail }) => {
      if (detail) setTimeout(() => byId("verdict").scrollIntoView({ block: "nearest" }));
    });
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

  return (recent: readonly Trace[], chosen: Trace | undefined, held: readonly Held[]) => {
    // Under the pointer no row comes or goes, or a click would land on another message.
    const isFrozen = isPointedAt() && rows.size > 0;
    setText(byId("order"), isFrozen ? "The list holds still under the pointer" : "Newest first");
    for (const trace of recent) if (!isFrozen && !rows.has(trace)) rows.set(trace, drawRow(trace));
    for (const [trace, { row, radio, outcome, time }] of rows) {
      radio.checked = trace === chosen;
      setBadge(outcome, stateOf(trace, held));
      setText(time, duration(trace.durationMs));
      const isInUse = isFrozen || radio.checked || radio === document.activeElement;
      if (isInUse || recent.includes(trace)) continue;
      row.remove();
      rows.delete(trace);
    }
  };
}
