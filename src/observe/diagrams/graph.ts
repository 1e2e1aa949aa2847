import type { Outline } from "../outline.ts";
import { printable } from "../printable.ts";

/** A box. Its id is made of its path, so no text of the user's is ever an id. */
export interface Box {
  id: string;
  text: string;
  shape: "step" | "choice" | "fork" | "end";
}

/** A wrapper's frame around the steps inside it. */
export interface Frame {
  id: string;
  text: string;
  items: (Box | Frame)[];
}

/** An arrow. A dashed one leads from a task to another that needs it. */
export interface Arrow {
  from: string;
  to: string;
  text?: string | undefined;
  dashed?: boolean;
}

/** Where a message may leave a drawn step. */
type Exit = Omit<Arrow, "to">;

/** What both kinds of diagram draw. All its text is printable and on one line. */
export function graphOf(pipeline: Outline): { items: (Box | Frame)[]; arrows: Arrow[] } {
  const arrows: Arrow[] = [];

  /** Draws the step into `items`, reached from `entries`. Returns the ways out of it. */
  function draw(step: Outline, entries: Exit[], items: Frame["items"]): Exit[] {
    const { flow, children } = step;
    const id = `s${step.path.replaceAll(".", "_")}`;
    const text = printable(step.detail ? `${step.name}: ${step.detail}` : step.name);
    if (flow === "sequence") {
      return children.reduce((exits, child) => draw(child, exits, items), entries);
    }
    if (flow === "wrap") {
      const frame = { id, text, items: [] };
      items.push(frame);
      const exits = draw(children[0], entries, frame.items);
      return frame.items.length ? exits : box(`${id}_none`, "no steps", "step", exits, frame.items);
    }
    const shape = flow === "choice" ? "choice" : flow === "parallel" ? "fork" : "step";
    const through = box(id, text, shape, entries, items);
    if (flow === "choice") {
      const exits = children.flatMap((child) =>
        draw(child, [{ from: id, text: printable(child.label!) }], items)
      );
      const skips = step.name === "when" && children.length === 1;
      return skips ? [...exits, { from: id, text: "otherwise" }] : exits;
    }
    if (flow !== "parallel") return through;

    // A task is always one box, so an arrow can start at one that is drawn later.
    const idOf = (label: string) => `${id}${step.path && "_"}${labels.indexOf(label) + 1}`;
    const labels = children.map(({ label }) => label);
    const needed = new Set(children.flatMap(({ needs }) => needs));
    const exits = children.flatMap((child) => {
      const needs = child.needs.map((need) => ({ from: idOf(need), dashed: true }));
      const ends = draw(child, needs.length ? needs : through, items);
      return needed.has(child.label!) ? [] : ends;
    });
    return box(`${id}_done`, "all done", "end", exits, items);
  }

  function box(
    id: string,
    text: string,
    shape: Box["shape"],
    entries: Exit[],
    items: Frame["items"],
  ): Exit[] {
    items.push({ id, text, shape });
    for (const entry of entries) arrows.push({ ...entry, to: id });
    return [{ from: id }];
  }

  const items: Frame["items"] = [];
  const exits = draw(pipeline, box("first", "in", "end", [], items), items);
  box("last", "out", "end", exits, items);
  return { items, arrows };
}
