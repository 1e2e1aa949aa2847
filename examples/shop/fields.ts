// Reads a form's fields, and shows what is wrong beside each. Fields are named as in the schema.

import type { CallError } from "@msgpipe/msgpipe/contract";

export type Issue = NonNullable<CallError["issues"]>[number];

export function textOf(form: HTMLFormElement, name: string): string {
  return `${new FormData(form).get(name)}`;
}

/** Shows each field's first issue, and clears the other fields. Returns whether it showed any. */
export function showIssues(form: HTMLFormElement, issues: readonly Issue[]): boolean {
  for (const input of form.querySelectorAll("input")) {
    showMessage(input, issues.find(({ path }) => path[0] === input.name)?.message ?? "");
    input.oninput = () => showMessage(input, "");
  }
  const first = form.querySelector<HTMLInputElement>("[aria-invalid=true]");
  first?.focus();
  return first !== null;
}

function showMessage(input: HTMLInputElement, message: string): void {
  input.ariaInvalid = `${message !== ""}`;
  document.getElementById(`${input.name}-issue`)!.textContent = message;
}
