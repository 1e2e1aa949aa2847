/// <reference lib="dom" />

import type { Held, TraceStep } from "@msgpipe/msgpipe/observe";

/** An element. Strings become text nodes, so nothing from a message is ever read as HTML. */
export function el<Tag extends keyof HTMLElementTagNameMap>(
  tag: Tag,
  className: string,
  ...children: (Node | string)[]
): HTMLElementTagNameMap[Tag] {
  const element = document.createElement(tag);
  element.className = className;
  element.append(...children);
  return element;
}

export function byId<T extends HTMLElement = HTMLElement>(id: string): T {
  return document.getElementById(id) as T;
}

/** Leaves unchanged text alone, so that a selection lasts and a screen reader stays quiet. */
export function setText(element: Element, text: string): void {
  if (element.textContent !== text) element.textContent = text;
}

/** Returns a test of whether the pointer is on the element. `:hover` would stay on after a tap. */
export function watchPointer(element: Element): () => boolean {
  let isOver = false;
  element.addEventListener("pointerenter", () => isOver = true);
  element.addEventListener("pointerleave", () => isOver = false);
  return () => isOver;
}

/** Makes the element a badge with this text, which also chooses its colour. */
export function setBadge(element: HTMLElement, text: string): HTMLElement {
  element.className = `badge ${text}`;
  setText(element, text);
  return element;
}

/** The text for the badge of a message or a step. */
export function stateOf({ outcome }: TraceStep, held: readonly Held[]): string {
  return outcome === "running" && held.length > 0 ? "paused" : outcome;
}

export function duration(ms: number | undefined): string {
  if (ms === undefined) return "";
  if (ms < 1) return `${Math.round(ms * 1000)} µs`;
  return ms < 1000 ? `${ms.toFixed(ms < 10 ? 1 : 0)} ms` : `${(ms / 1000).toFixed(1)} s`;
}
