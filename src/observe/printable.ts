/** Control characters, line breaks, half characters and the marks that reorder text. */
const UNPRINTABLE = /[\p{Cc}\p{Cs}\p{Zl}\p{Zp}\p{Bidi_Control}\p{Noncharacter_Code_Point}]/gu;

/** The text on one line, with a JSON escape for each character that would not show as itself. */
export function printable(text: string): string {
  return text.replace(
    UNPRINTABLE,
    (found) => found === "\n" ? "\\n" : found.split("").map(escapeUnit).join(""),
  );
}

function escapeUnit(unit: string): string {
  return `\\u${unit.charCodeAt(0).toString(16).padStart(4, "0")}`;
}
