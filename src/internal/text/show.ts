/** A value as an error message shows it: quoted, on one line and short. */
export function show(value: unknown): string {
  if (typeof value === "string") {
    return JSON.stringify(value.length > 80 ? `${value.slice(0, 80)}…` : value);
  }
  if (typeof value === "function") return "a function";
  if (Array.isArray(value)) return "an array";
  return typeof value === "object" && value ? "an object" : String(value);
}

/** The text of whatever was thrown. */
export function messageOf(error: unknown): string {
  try {
    return String((error as Error | undefined)?.message || error);
  } catch {
    return show(error);
  }
}
